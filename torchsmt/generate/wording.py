"""The words of each node: its inflected lemma, and the function words and signs around it."""

import math
from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from torch import Tensor, nn

from torchsmt.generate import spelling
from torchsmt.generate.choices import Choices, Chosen, Context
from torchsmt.generate.packed import PackedGraphs
from torchsmt.generate.setting import Described, describe
from torchsmt.generate.spelling import HOLE, LITERAL_SPACE, SPACE
from torchsmt.ops.groups import marked, members_of, side_by_side
from torchsmt.ops.hashing import distinct_rows, recombine
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.storage.files import Bundle, json_from_tensor
from torchsmt.syntax.graphs import (
    HELPER,
    HELPER_FEATURES,
    INNER_SIGNS,
    MARKER,
    ROOT,
    SIGN,
    SIGN_FEATURES,
    Graphs,
    only_features,
)
from torchsmt.text.strings import EMPTY, Strings

HEAD = "head"  # the role of a node's own word

_FORM, _ENDING = "form", "ending"
_INSIDE_OUT = HELPER, MARKER, SIGN
_SUFFIX = 3  # letters of a lemma that its inflection may depend on
_FORMS_TRIED = 2
_GROUPS_TRIED = 3
_REPAIR_COST = 2.0  # in the choice of a node's wordings, as a log probability


@dataclass(frozen=True)
class Wordings(Records):
    """Sorted by node, best first. Words, roles, features and repairs are strings."""

    node: Tensor
    words: Ragged
    roles: Ragged  # like `words`
    score: Tensor  # the log probability of the words, given the features
    features: Tensor  # that it expresses
    feature_score: Tensor
    repairs: Ragged  # what had to be improvised


class WordForms(nn.Module):
    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        if "tables" in bundle.tensors:  # formats 1 to 4
            counts = json_from_tensor(bundle["tables"])
            tables = {name: Choices.of_counts(own) for name, own in counts.items()}
        else:
            tables = {name: bundle.part(name) for name in (*_INSIDE_OUT, _FORM, _ENDING)}
        self.groups = nn.ModuleDict({role: Choices(tables[role]) for role in _INSIDE_OUT})
        self.forms = Choices(tables[_FORM])
        self.endings = Choices(tables[_ENDING])
        self.lowercase: bool = bundle["lowercase"]

    @staticmethod
    def learn(graphs: Graphs) -> Bundle:
        strings = graphs.strings
        nodes = describe(graphs)
        contexts = _contexts(strings, nodes)
        own = members_of(graphs.owner, len(graphs))  # [node][word]
        role = graphs.role[own.values]
        spelled = graphs.words.form[own.values].masked_fill(role == EMPTY, strings[HOLE])
        tables = {}
        for name in _INSIDE_OUT:
            group = own.with_values(spelled).keep((role == EMPTY) | (role == strings[name]))
            tables[name] = Choices.learn(strings, contexts[name], strings.joined(group, SPACE))
        form = graphs.words.form[graphs.word]
        tables[_FORM] = Choices.learn(strings, contexts[_FORM], form)

        # New words inflect like rare ones, so each type counts once.
        inflection = _inflection(strings, nodes)
        types, _ = distinct_rows([nodes.lemma, nodes.tag, inflection, nodes.agreement, form])
        context = _ending_context(strings, nodes.select(types))
        ending = strings.map(spelling.ending, nodes.lemma[types], form[types])
        tables[_ENDING] = Choices.learn(strings, context, ending)
        lowercase = torch.equal(graphs.words.form, strings.map(str.lower, graphs.words.form))
        return Bundle.of(**tables, lowercase=lowercase)

    def forward(self, graphs: PackedGraphs, nodes: Described, most: int) -> Wordings:
        """Returns the likeliest wordings of each node, over all the features that it may have.

        A *variant* is a node with one choice of features. A node without a lemma gets no words.
        """
        strings = graphs.nodes.strings
        node = graphs.features.row  # [variant]
        variants = replace(
            nodes.select(node), features=strings.map(spelling.left_to_say, graphs.features.outcome)
        )
        contexts = _contexts(strings, variants)
        parts = [self._forms(strings, variants, contexts[_FORM], graphs.literal[node])]
        parts += [self._groups(strings, variants, contexts[role], role) for role in _INSIDE_OUT]
        repairs = torch.stack([repair for _, repair in parts], dim=1)  # [variant, part]

        variant, outcomes, score = _best_combinations([part for part, _ in parts], len(node), most)
        feature_score = graphs.features.score[variant]
        priority = score + feature_score - _REPAIR_COST * (repairs != EMPTY).sum(1)[variant]
        is_best = recombine([node[variant], *outcomes.unbind(1)], priority) == positions(variant)
        priority = priority.masked_fill(~is_best, -math.inf)
        kept = segment_top_k(priority, node[variant], len(nodes), most)

        variant = variant[kept]
        words, roles = _spelled(strings, outcomes[kept])
        notes = Ragged.from_padded(repairs.masked_fill(repairs == EMPTY, -1)[variant])
        features = graphs.features.outcome[variant]
        worded = Wordings(
            node[variant], words, roles, score[kept], features, feature_score[kept], notes
        )
        wordings = Wordings.cat([worded, _wordless(where(nodes.lemma == EMPTY))])
        return wordings.select(wordings.node.argsort(stable=True))

    def _forms(
        self, strings: Strings, nodes: Described, context: Context, literal: Tensor
    ) -> tuple[Chosen, Tensor]:
        """Returns each node's forms, and its repair or the empty string."""
        forms = self.forms.best(strings, context, _FORMS_TRIED)
        forms = forms.select(where(literal[forms.row] == EMPTY))
        dictated = where(literal != EMPTY)
        forms = forms.including(Chosen.certain(dictated, literal[dictated]))

        unseen = forms.missing(len(nodes))
        lemma = nodes.lemma[unseen]
        lemma = strings.map(str.lower, lemma) if self.lowercase else lemma
        endings = self.endings.best(strings, _ending_context(strings, nodes.select(unseen)), 3)
        guessed = strings.map(spelling.with_ending, lemma[endings.row], endings.outcome)
        guesses = replace(endings, outcome=guessed).select(where(guessed != EMPTY))
        guesses = guesses.best_distinct(len(unseen), _FORMS_TRIED)
        bare = guesses.missing(len(unseen))
        guesses = guesses.including(Chosen.certain(bare, lemma[bare]))
        repair = strings.map("inflected '{}' by analogy".format, lemma)
        repair = torch.zeros_like(literal).index_copy(0, unseen, repair)
        return forms.including(guesses.of_rows(unseen)), repair

    def _groups(
        self, strings: Strings, nodes: Described, context: Context, role: str
    ) -> tuple[Chosen, Tensor]:
        """Returns each node's function words of one role, and its repair or the empty string."""
        table = self.groups[role]
        assert isinstance(table, Choices)
        is_held = strings.holds(spelling.holds_role, nodes.features, role)
        groups = table.best(strings, context, _GROUPS_TRIED)
        groups = groups.select(where(~is_held[groups.row]))
        if role == MARKER:  # a root's marker is written as an oblique's is
            unseen = where(~(is_held | marked(groups.row, len(nodes))))
            oblique = strings.map(str.replace, nodes.relation[unseen], ROOT, "Obl", 1)
            groups = groups.including(table.best(strings, [oblique], _GROUPS_TRIED).of_rows(unseen))

        unseen = groups.missing(len(nodes))
        group, repair = _improvised(strings, table, nodes.select(unseen), role)
        group = group.masked_fill(is_held[unseen], strings[HOLE])
        repair = torch.zeros_like(nodes.lemma).index_copy(0, unseen, repair * ~is_held[unseen])
        return groups.including(Chosen.certain(unseen, group)), repair


def _inflection(strings: Strings, nodes: Described) -> Tensor:
    return strings.map(only_features, nodes.features, (*HELPER_FEATURES, *SIGN_FEATURES), False)


def _contexts(strings: Strings, nodes: Described) -> dict[str, Context]:
    signs = strings.map(only_features, nodes.features, SIGN_FEATURES)
    helpers = strings.map(only_features, nodes.features, HELPER_FEATURES)
    inflected = nodes.tag, " ", _inflection(strings, nodes)
    place = nodes.tag, " ", nodes.above, " ", nodes.children
    return {
        SIGN: [signs, nodes.kind, nodes.relation, place],
        MARKER: [nodes.relation, nodes.above, nodes.voice],
        HELPER: [helpers, inflected, nodes.agreement, nodes.initial],
        _FORM: [(nodes.lemma, " ", *inflected), nodes.agreement, helpers],
    }


def _ending_context(strings: Strings, nodes: Described) -> Context:
    agreement = nodes.agreement * strings.among(nodes.tag, ("VERB", "AUX"))
    last_letters = (itemgetter(slice(-count, None)) for count in range(1, _SUFFIX + 1))
    suffixes = [strings.map(letters, nodes.lemma) for letters in last_letters]
    return [(nodes.tag, " ", _inflection(strings, nodes)), agreement, *suffixes]


def _improvised(
    strings: Strings, table: Choices, nodes: Described, role: str
) -> tuple[Tensor, Tensor]:
    """Returns a group for each node of which the table has no example, and the repair if any."""
    if role == MARKER:
        repair = strings.map("no example of the relation {}".format, nodes.relation)
        return strings.map(spelling.markers_named_in, nodes.relation), repair
    if role == SIGN:
        features = strings.map(only_features, nodes.features, SIGN_FEATURES)
        group = strings.map(spelling.signs_named_in, features)
    else:
        features = strings.map(only_features, nodes.features, HELPER_FEATURES)
        group = _helpers_one_by_one(strings, table, nodes)
    is_repair = strings.map(only_features, features, INNER_SIGNS, False) != EMPTY
    return group, strings.map("no example of the features {} together".format, features) * is_repair


def _helpers_one_by_one(strings: Strings, table: Choices, nodes: Described) -> Tensor:
    """Returns the words for each feature on its own, nested. The tense goes with each if it can."""
    group = torch.full_like(nodes.lemma, strings[HOLE])
    if len(nodes) == 0:
        return group
    _, *rest = _contexts(strings, nodes)[HELPER]
    for name in sorted({*HELPER_FEATURES} - {"Time"}):
        alone = strings.map(only_features, nodes.features, (name,))
        timed = strings.map(spelling.feature_with_time, nodes.features, name)
        inner = torch.full_like(group, strings[HOLE])
        for features in (alone, timed):
            found = table.best(strings, [features, *rest], 1)
            inner = inner.index_copy(0, found.row, found.outcome)
        group = torch.where(alone != EMPTY, strings.map(str.replace, group, HOLE, inner), group)
    return group


def _best_combinations(parts: list[Chosen], rows: int, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the best ways to take an outcome of each part: row, [way, part] outcomes, score."""
    row = parts[0].row
    outcomes = parts[0].outcome[:, None]
    score = parts[0].score
    for part in parts[1:]:
        picks = part.by_row(rows).select(row)
        way = picks.value_to_row
        score = score[way] + part.score[picks.values]
        kept = segment_top_k(score, row[way], rows, most)
        outcome = part.outcome[picks.values[kept]]
        outcomes = torch.cat([outcomes[way[kept]], outcome[:, None]], dim=1)
        row = row[way[kept]]
        score = score[kept]
    return row, outcomes, score


def _spelled(strings: Strings, outcomes: Tensor) -> tuple[Ragged, Ragged]:
    """Returns the words and their roles, from a form and then the groups from the inside out."""
    form, *groups = outcomes.unbind(1)
    runs = [(HEAD, strings.lists(str.split, form, LITERAL_SPACE))]
    for role, group in zip(_INSIDE_OUT, groups, strict=True):
        before = strings.lists(spelling.words_before, group)
        after = strings.lists(spelling.words_after, group)
        runs = [(role, before), *runs, (role, after)]
    roles = [run.with_values(torch.full_like(run.values, strings[role])) for role, run in runs]
    return side_by_side([run for _, run in runs]), side_by_side(roles)


def _wordless(node: Tensor) -> Wordings:
    nothing = Ragged.empty(node)
    score = torch.zeros_like(node, dtype=torch.float32)
    return Wordings(node, nothing, nothing, score, torch.zeros_like(node), score, nothing)
