"""An induced generation grammar: which frames, orders and agreeing forms the target text
attests."""

from collections import Counter
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor, nn

from torchsmt.generate.order import Unit, ordered_pairs
from torchsmt.generate.packed import PackedGraphs
from torchsmt.generate.setting import Described, describe
from torchsmt.generate.spelling import ending
from torchsmt.generate.wording import HEAD, Wordings
from torchsmt.ops.groups import first_where, members_of, side_by_side
from torchsmt.ops.hashing import KeyIndex, mix
from torchsmt.ops.ragged import Ragged, where
from torchsmt.storage.files import Bundle, json_from_tensor
from torchsmt.syntax.fstructures import GOVERNABLE, function_of
from torchsmt.syntax.graphs import HELPER, Graphs, Nodes, read_features
from torchsmt.text.strings import EMPTY, Strings

_EVIDENCE = 10  # uses of a form before the grammar restricts its agreement
_NOISE = 0.15  # of a number's usual share of subjects: rarer uses are put down to parse errors
_ORDER_NOISE = 0.01  # likewise, of the uses of two kinds of unit together


class GenerationGrammar(nn.Module):
    """Three sets of keys: the orders and the frames that it allows, and the clashes it bans."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.orders = KeyIndex(bundle["orders"])
        if "rules" in bundle.tensors:  # formats 1 to 4
            rules = json_from_tensor(bundle["rules"])
            frames = [(word, frame) for word, own in rules["frames"].items() for frame in own]
            bundle = Bundle.of(frames=_set_of(frames), clashes=_set_of(rules["clashes"]))
        self.frames = KeyIndex(bundle["frames"])
        self.clashes = KeyIndex(bundle["clashes"])

    @staticmethod
    def learn(graphs: Graphs) -> Bundle:
        strings = graphs.strings
        frames = zip(*map(strings.spell, _frames(graphs)), strict=True)
        own = members_of(graphs.owner, len(graphs))
        words = own.with_values(graphs.words.form[own.values])
        roles = graphs.role.masked_fill(graphs.role == EMPTY, strings[HEAD])[own.values]
        uses = _agreements(strings, describe(graphs), words, roles)
        pairs = Counter(zip(*map(strings.spell, uses[1:]), strict=True))

        first, second, parent = map(Unit.of, ordered_pairs(graphs))
        keys = torch.cat([_order_keys(first, second, parent), _order_keys(second, first, parent)])
        distinct, key_to_distinct, both_ways = keys.unique(return_inverse=True, return_counts=True)
        seen = key_to_distinct[: len(keys) // 2].bincount(minlength=len(distinct))
        orders, _ = KeyIndex.build(distinct[seen > _ORDER_NOISE * both_ways])
        return Bundle.of(
            orders=orders.scrambled,
            frames=_set_of(list(set(frames))),
            clashes=_set_of(_clashes(pairs)),
        )

    def forbids_order(self, first: Unit, second: Unit, parent: Unit) -> Tensor:
        forbidden: Tensor = self.orders(_order_keys(first, second, parent)) < 0
        return forbidden

    def forward(self, graphs: PackedGraphs, nodes: Described, wordings: Wordings) -> Wordings:
        """Returns the wordings with further repairs: what only the default grammar allows."""
        strings = graphs.nodes.strings
        predicate, frame = _frames(graphs.nodes)
        is_literal = graphs.literal != EMPTY
        lacks_frame = self.frames(strings.digest(predicate, "\n", frame)) < 0
        lacks_frame = lacks_frame & (nodes.lemma != EMPTY) & ~is_literal
        of_frame = strings.map("'{}' does not take <{}>".format, nodes.lemma, frame * lacks_frame)
        of_entry = strings.map("no lexical entry for '{}'".format, nodes.lemma * is_literal)
        of_node = (of_frame * lacks_frame + of_entry * is_literal)[wordings.node]

        worded = nodes.select(wordings.node)
        rows, subject, shown = _agreements(strings, worded, wordings.words, wordings.roles.values)
        rows = rows[self.clashes(strings.digest(subject, "\n", shown)) >= 0]
        phrase = strings.joined(wordings.words.select(rows), " ")
        clash = strings.map("'{}' does not agree with its subject".format, phrase)
        of_words = torch.zeros_like(of_node).index_copy(0, rows, clash)

        added = torch.stack([of_node, of_words], dim=1)
        repairs = Ragged.from_padded(added.masked_fill(added == EMPTY, -1))
        return replace(wordings, repairs=side_by_side([wordings.repairs, repairs]))


def _set_of(pairs: list[tuple[str, str]]) -> Tensor:
    strings = Strings()
    index, _ = KeyIndex.build(strings.digest(strings.ids(map("\n".join, pairs))))
    return index.scrambled


def _frames(nodes: Nodes) -> tuple[Tensor, Tensor]:
    """Returns each node's predicate and the functions that it governs.

    A verb has frames of its own, and other words have those of their tag. Subjects are left out,
    since any predicate may lack one.
    """
    strings = nodes.strings
    of_tag = strings.map("\t{}".format, nodes.tag)
    predicate = torch.where(nodes.tag == strings["VERB"], nodes.lemma, of_tag)
    function = strings.map(function_of, nodes.kind)[nodes.children.values]
    governed = nodes.children.with_values(function).keep(strings.among(function, GOVERNABLE[1:]))
    return predicate, strings.map(_in_order, strings.joined(governed, " "))


@lru_cache(maxsize=1 << 10)
def _in_order(functions: str) -> str:
    return " ".join(sorted(functions.split()))


def _agreements(
    strings: Strings, nodes: Described, words: Ragged, roles: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the verbs that have a subject with a number, that number, and what shows it.

    That is an auxiliary, or else the verb's ending.
    """
    subject = strings.map(_number_and_person, nodes.agreement)
    verbs = where((nodes.tag == strings["VERB"]) & (subject != EMPTY))
    helper = first_where(words, roles == strings[HELPER])[verbs]
    form = first_where(words, roles == strings[HEAD])[verbs]
    shown = torch.where(helper >= 0, helper, strings.map(ending, nodes.lemma[verbs], form))
    return verbs, subject[verbs], strings.map(_with_verb_form, nodes.features[verbs], shown)


@lru_cache(maxsize=1 << 10)
def _number_and_person(agreement: str) -> str:
    features = read_features(agreement)
    return features["Number"] + features.get("Person", "3") if "Number" in features else ""


@lru_cache(maxsize=1 << 15)
def _with_verb_form(features: str, shown: str) -> str:
    return f"{read_features(features).get('VerbForm')} {shown}"


def _clashes(pairs: Counter[tuple[str, str]]) -> list[tuple[str, str]]:
    """Returns the subjects and forms that come together far more rarely than chance would have."""
    subjects = Counter[str]()
    forms = Counter[str]()
    for (subject, form), count in pairs.items():
        subjects[subject] += count
        forms[form] += count
    return [
        (subject, form)
        for form, uses in forms.items()
        for subject, usual in subjects.items()
        if (expected := uses * usual / subjects.total()) >= _EVIDENCE
        and pairs[subject, form] < _NOISE * expected
    ]


def _order_keys(first: Unit, second: Unit, parent: Unit) -> Tensor:
    return mix(parent.tag, first.kind, first.tag > 0, second.kind)
