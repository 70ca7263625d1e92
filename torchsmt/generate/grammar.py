"""An induced generation grammar: which frames, orders and agreeing forms the target text
attests."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsmt.generate.order import ordered_pairs
from torchsmt.generate.wording import HEAD, Setting, ending, own_words, settings_of
from torchsmt.ops.hashing import KeyIndex, mix
from torchsmt.storage.files import Bundle, json_from_tensor, json_to_tensor
from torchsmt.syntax.fstructures import GOVERNABLE, function_of
from torchsmt.syntax.graphs import HELPER, Analysis, Concept, read_features

_EVIDENCE = 10  # uses of a form before the grammar restricts its agreement
_NOISE = 0.15  # of a number's usual share of subjects: rarer uses are put down to parse errors
_ORDER_NOISE = 0.01  # likewise, of the uses of two kinds of unit together


def _predicate(concept: Concept) -> str:
    """A verb has frames of its own; other words have those of their tag."""
    return concept.lemma if concept.tag == "VERB" else f"\t{concept.tag}"


def _frame(relations: Sequence[str]) -> str:
    """Subjects are left out, since any predicate may lack one."""
    return " ".join(sorted(f for f in map(function_of, relations) if f in GOVERNABLE[1:]))


def _agreement(
    concept: Concept, setting: Setting, words: Sequence[str], roles: Sequence[str]
) -> tuple[str, str]:
    """The number of the subject, if there is one, and what shows it: an auxiliary, or the verb's
    ending."""
    number = read_features(setting.agreement).get("Number", "") if concept.tag == "VERB" else ""
    person = read_features(setting.agreement).get("Person", "3")
    shown = (
        words[roles.index(HELPER)]
        if HELPER in roles
        else ending(concept.lemma, words[roles.index(HEAD)])
    )
    return number and number + person, f"{read_features(concept.features).get('VerbForm')} {shown}"


def _order_keys(first: Tensor, second: Tensor, parent: Tensor) -> Tensor:
    return mix(parent[:, 2], first[:, 1], first[:, 2] > 0, second[:, 1])


class GenerationGrammar(nn.Module):
    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.orders = KeyIndex(bundle["orders"])
        rules = json_from_tensor(bundle["rules"])
        self.frames: dict[str, list[str]] = rules["frames"]
        self.clashes = set(map(tuple, rules["clashes"]))

    @staticmethod
    def learn(sentences: Sequence[tuple[Sequence[str], Analysis]]) -> Bundle:
        frames: dict[str, set[str]] = {}
        pairs: Counter[tuple[str, str]] = Counter()
        for forms, analysis in sentences:
            graph = analysis.graph
            for node, (concept, setting, own) in enumerate(
                zip(graph.nodes, settings_of(graph), own_words(analysis), strict=True)
            ):
                frames.setdefault(_predicate(concept), set()).add(
                    _frame([graph.nodes[c].relation for c in graph.children[node]])
                )
                pairs[
                    _agreement(
                        concept,
                        setting,
                        [forms[i] for i in own],
                        [analysis.roles[i] or HEAD for i in own],
                    )
                ] += 1
        subjects, shown = Counter[str](), Counter[str]()
        for (subject, form), count in pairs.items():
            if subject:
                subjects[subject] += count
                shown[form] += count
        clashes = [
            (subject, form)
            for form, uses in shown.items()
            for subject, usual in subjects.items()
            if (expected := uses * usual / subjects.total()) >= _EVIDENCE
            and pairs[subject, form] < _NOISE * expected
        ]
        first, second, parent = ordered_pairs(sentences)
        keys = torch.cat([_order_keys(first, second, parent), _order_keys(second, first, parent)])
        distinct, which, both = keys.unique(return_inverse=True, return_counts=True)
        attested = which[: len(first)].bincount(minlength=len(distinct)) > _ORDER_NOISE * both
        rules = {
            "frames": {predicate: sorted(own) for predicate, own in frames.items()},
            "clashes": clashes,
        }
        return Bundle.of(
            orders=KeyIndex.build(distinct[attested])[0].scrambled, rules=json_to_tensor(rules)
        )

    def forbids_order(self, first: Tensor, second: Tensor, parent: Tensor) -> Tensor:
        """For [pair, attribute] units."""
        forbidden: Tensor = self.orders(_order_keys(first, second, parent)) < 0
        return forbidden

    def repairs(
        self,
        concept: Concept,
        setting: Setting,
        relations: Sequence[str],
        words: Sequence[str],
        roles: Sequence[str],
    ) -> list[str]:
        """What the default grammar must allow for a node with these children to have these
        words."""
        found, frame = [], _frame(relations)
        if concept.literal:
            found.append(f"no lexical entry for '{concept.lemma}'")
        elif frame not in self.frames.get(_predicate(concept), ()):
            found.append(f"'{concept.lemma}' does not take <{frame}>")
        if _agreement(concept, setting, words, roles) in self.clashes:
            found.append(f"'{' '.join(words)}' does not agree with its subject")
        return found
