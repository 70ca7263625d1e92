"""The words of one node: its inflected lemma, and the function words and signs around it."""

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from torchsmt.generate.choices import Choices
from torchsmt.storage.files import Bundle, json_from_tensor, json_to_tensor
from torchsmt.syntax.graphs import (
    HELPER,
    HELPER_FEATURES,
    INNER_SIGNS,
    MARKER,
    OBJECT,
    ROOT,
    SIGN,
    SIGN_FEATURES,
    SUBJECT,
    Analysis,
    Concept,
    Graph,
    base,
    only_features,
    read_features,
)

HEAD = "head"
COMPLETE = "Complete"  # a feature: the roles of the function words that a literal already holds
_HOLE, _SPACE = "\x01", "\x02"  # in a stored group of words: the head's place, and a word boundary
_OUTSIDE_IN = SIGN, MARKER, HELPER
_TABLES = *_OUTSIDE_IN, "form", "ending"
_PAIRED = {"Aside": "()", "Quoted": '""'}
_SUFFIX = 3  # letters of a lemma that its inflection may depend on


class Wording(NamedTuple):
    words: tuple[str, ...]
    roles: tuple[str, ...]
    score: float  # log probability
    repairs: tuple[str, ...]
    features: str = ""  # that it expresses


class Setting(NamedTuple):
    """What a node's words depend on besides the node itself."""

    agreement: str
    size: int  # children, counted up to 2
    above: str  # the parent's tag
    in_passive: bool = False  # whether the parent is passive, so that a subject needs its "by"


def settings_of(graph: Graph) -> list[Setting]:
    settings: list[Setting] = []
    for node, concept in enumerate(graph.nodes):
        parent, kind = graph.parents[node], base(concept.relation)
        subject = graph.argument(node, OBJECT if "Voice=Pass" in concept.features else SUBJECT)
        subject = (
            parent
            if kind in ("Relative", "Acl")
            else graph.shared.get(node)
            if subject is None
            else subject
        )
        if subject is not None and (concept.tag in ("VERB", "AUX") or "Copula" in concept.features):
            plural = graph.argument(subject, "Conj") is not None
            agreement = (
                "Number=Plur"
                if plural
                else only_features(graph.nodes[subject].features, ("Number", "Person"))
            )
        elif concept.tag in ("ADJ", "DET") and parent >= 0:
            head = graph.nodes[parent]
            shown = only_features(head.features, ("Number", "Gender", "Definite"))
            agreement = f"{shown} {base(head.relation)}"
        else:
            agreement = settings[parent].agreement if kind == "Conj" else kind
        above = graph.nodes[parent].tag if parent >= 0 else ""
        in_passive = parent >= 0 and "Voice=Pass" in graph.nodes[parent].features
        settings.append(Setting(agreement, min(len(graph.children[node]), 2), above, in_passive))
    return settings


def _contexts(concept: Concept, setting: Setting) -> dict[str, list[str]]:
    lemma, tag, relation, features = concept[:4]
    helpers = only_features(features, HELPER_FEATURES)
    inflection = only_features(features, (*HELPER_FEATURES, *SIGN_FEATURES), keep=False)
    return {
        SIGN: [
            only_features(features, SIGN_FEATURES),
            base(relation),
            relation,
            f"{tag} {setting.above} {setting.size}",
        ],
        MARKER: [relation, setting.above, "passive" if setting.in_passive else ""],
        HELPER: [helpers, f"{tag} {inflection}", setting.agreement, lemma[:1].lower()],
        "form": [f"{lemma} {tag} {inflection}", setting.agreement, helpers],
        "ending": [
            f"{tag} {inflection}",
            setting.agreement if tag in ("VERB", "AUX") else "",
            *(lemma[-n:] for n in range(1, _SUFFIX + 1)),
        ],
    }


def ending(lemma: str, form: str) -> str:
    """The letters to take off the lemma, and those to add."""
    pairs = zip(lemma.lower(), form.lower(), strict=False)
    shared = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
    return f"{lemma[shared:]}{_HOLE}{form[shared:]}"


def _total(parts: Iterable[tuple[str, float]]) -> float:
    return sum(score for _, score in parts)


def own_words(analysis: Analysis) -> list[list[int]]:
    """[node]: the positions of its word and of the function words folded into it."""
    words: list[list[int]] = [[] for _ in analysis.positions]
    for position, owner in enumerate(analysis.owners):
        words[owner].append(position)
    return words


class WordForms:
    def __init__(self, bundle: Bundle) -> None:
        self.tables = {
            name: Choices(counts) for name, counts in json_from_tensor(bundle["tables"]).items()
        }
        self.lowercase: bool = bundle["lowercase"]
        self.wordings = lru_cache(maxsize=1 << 16)(self._wordings)

    @staticmethod
    def learn(sentences: Iterable[tuple[Sequence[str], Analysis]]) -> Bundle:
        events: dict[str, list[tuple[list[str], str]]] = {name: [] for name in _TABLES}
        types, lowercase = set(), True
        for forms, analysis in sentences:
            lowercase = lowercase and all(form == form.lower() for form in forms)
            graph = analysis.graph
            for concept, setting, head, own in zip(
                graph.nodes,
                settings_of(graph),
                analysis.positions,
                own_words(analysis),
                strict=True,
            ):
                contexts = _contexts(concept, setting)
                for role in _OUTSIDE_IN:
                    group = (
                        _HOLE if i == head else forms[i]
                        for i in own
                        if i == head or analysis.roles[i] == role
                    )
                    events[role].append((contexts[role], _SPACE.join(group)))
                events["form"].append((contexts["form"], forms[head]))
                if (
                    key := (*contexts["form"][:2], forms[head])
                ) not in types:  # new words inflect like rare ones
                    types.add(key)
                    events["ending"].append(
                        (contexts["ending"], ending(concept.lemma, forms[head]))
                    )
        tables = {name: Choices.learn(own).counts for name, own in events.items()}
        return Bundle.of(tables=json_to_tensor(tables), lowercase=lowercase)

    def _wordings(self, concept: Concept, setting: Setting, most: int) -> tuple[Wording, ...]:
        """The likeliest wordings of the node with exactly these features. Never none."""
        contexts, repairs = _contexts(concept, setting), list[str]()
        forms = (
            [(_SPACE.join(concept.literal), 0.0)]
            if concept.literal
            else self._forms(concept, contexts, repairs)
        )
        held = read_features(concept.features).get(COMPLETE, "")
        groups = [
            [(_HOLE, 0.0)] if role in held else self._group(role, contexts[role], repairs)
            for role in _OUTSIDE_IN
        ]
        parts: list[list[tuple[str, float]]] = [forms, *groups[::-1]]
        combinations = sorted(itertools.product(*parts), key=_total, reverse=True)
        wordings: list[Wording] = []
        for (form, _), *inside_out in combinations[:most]:
            words = form.split(_SPACE)
            roles = [HEAD] * len(words)
            for role, (group, _) in zip(_OUTSIDE_IN[::-1], inside_out, strict=True):
                before, _, after = (part.split(_SPACE) for part in group.partition(_HOLE))
                before, after = before[:-1], after[1:]
                words, roles = (
                    before + words + after,
                    [role] * len(before) + roles + [role] * len(after),
                )
            score = _total(combinations[len(wordings)])
            wordings.append(
                Wording(tuple(words), tuple(roles), score, tuple(repairs), concept.features)
            )
        return tuple(wordings)

    def _forms(
        self, concept: Concept, contexts: dict[str, list[str]], repairs: list[str]
    ) -> list[tuple[str, float]]:
        if known := self.tables["form"].best(contexts["form"], 2):
            return known
        lemma = concept.lemma.lower() if self.lowercase else concept.lemma
        repairs.append(f"inflected '{lemma}' by analogy")
        forms = []
        for ending, score in self.tables["ending"].best(contexts["ending"], 3):
            old, _, new = ending.partition(_HOLE)
            if lemma.endswith(old) and old != lemma:
                forms.append((lemma.removesuffix(old) + new, score))
        return forms[:2] or [(lemma, 0.0)]

    def _group(self, role: str, context: list[str], repairs: list[str]) -> list[tuple[str, float]]:
        table = self.tables[role]
        if known := table.best(context, 3):
            return known
        if role == MARKER:
            if known := table.best([context[0].replace(ROOT, "Obl", 1)], 3):
                return known  # a root's marker is written as an oblique's is
            repairs.append(f"no example of the relation {context[0]}")
            marker = [word for word in context[0].partition(":")[2].split("_") if word.islower()]
            return [(_SPACE.join([*marker, _HOLE]), 0.0)]
        if not context[0]:
            return [(_HOLE, 0.0)]
        if role != SIGN or only_features(context[0], INNER_SIGNS, keep=False):
            repairs.append(f"no example of the features {context[0]} together")
        items, group = context[0].split("|"), _HOLE
        if role == SIGN:
            signs = read_features(context[0])
            before, after = (
                [pair[side] for name, pair in _PAIRED.items() if name in signs] for side in (0, 1)
            )
            opening, closing, end = (
                signs.get(name, "").replace("¦", "|").split() for name in (*INNER_SIGNS, "End")
            )
            words = [*opening, *before, _HOLE, *after[::-1], *closing, *end]
            return [(_SPACE.join(words), 0.0)]
        for item in items:  # each feature on its own, but the tense stays with the auxiliaries
            timed = "|".join(sorted({item, *(i for i in items if i.startswith("Time="))}))
            found = table.best([timed, *context[1:]], 1) or table.best([item, *context[1:]], 1)
            if found and not item.startswith("Time="):
                group = group.replace(_HOLE, found[0][0])
        return [(group, 0.0)]
