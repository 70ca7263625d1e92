"""Orders children among fixed words, and lays the results out as a forest.

A *use* of a rule has a sequence of words and some *slots* for children. Its *units* are the words
and then the slots, and a *template* is one order of them. The slots are inserted one by one, and
each insertion is scored against all units before it.

For example, a use with the words "the house" and one slot X has the units 0, 1 and 2. Its template
[0, 2, 1] reads "the X house".
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.search.forest import Forest


@dataclass(frozen=True)
class OrderTemplates(Records):
    """Orders of the units of uses. A use may have several."""

    use: Tensor  # [template]
    units: Ragged  # in output order; a use's unit u is its word u, or its slot u - words
    score: Tensor  # [template], of the placement alone


@dataclass(frozen=True)
class _PartialTemplates(Records):
    """Hypotheses of the search for templates, each with the slots that are inserted so far."""

    use: Tensor  # [hypothesis]
    units: Tensor  # [hypothesis, width], in output order, padded with -1
    score: Tensor  # [hypothesis]


class Layout:
    """Numbers the pairs and the gaps of a batch of uses, which are what placements are scored by.

    A *pair* is a slot and an earlier unit of its use. A *gap* is a slot and a place among the
    words. One use with two words and two slots has five pairs and six gaps:

        slot_unit    = [2, 3]
        pair_offsets = [0, 2, 5]
        slot         = [0, 0, 1, 1, 1]
        unit         = [0, 1, 0, 1, 2]
        gap_offsets  = [0, 3, 6]
    """

    def __init__(self, target: Ragged, slots: Ragged) -> None:
        self.target = target  # [use][word]
        self.slots = slots  # [use][slot], the child that fills it
        self.slot_to_use = slots.value_to_row
        self.words = target.lengths  # [use], the number of its words
        # [slot]: its number as a unit, which is also the number of its pairs.
        self.slot_unit = self.words[self.slot_to_use] + slots.value_to_column
        self.pair_offsets = offsets_of(self.slot_unit)  # [slot + 1]
        # [pair]: its slot, and its earlier unit.
        self.slot, self.unit = expand_ranges(torch.zeros_like(self.slot_unit), self.slot_unit)
        self.gap_offsets = offsets_of(self.words[self.slot_to_use] + 1)  # [slot + 1]

    def index(self, use: Tensor, unit: Tensor) -> Tensor:
        """Returns each unit's index among the words of all uses followed by the slots of all."""
        total_words = len(self.target.values)
        index_as_slot = total_words + self.slots.offsets[use] + unit - self.words[use]
        index_as_word = self.target.offsets[use] + unit
        is_word = unit < self.words[use]
        return torch.where(is_word, index_as_word, index_as_slot)

    def split(self, templates: OrderTemplates) -> tuple[Tensor, Tensor]:
        """Returns for each unit of each template whether it is a word, and its index.

        That is an index into `target.values` for a word, and into `slots.values` for a slot.
        """
        total_words = len(self.target.values)
        unit_to_use = templates.use[templates.units.value_to_row]
        index = self.index(unit_to_use, templates.units.values)
        is_word = index < total_words
        return is_word, torch.where(is_word, index, index - total_words)

    def totals(
        self, templates: OrderTemplates, by_pair: Tensor, by_gap: Tensor | None = None
    ) -> Tensor:
        """Returns [template, feature]: the sums over its pairs, and then those over its gaps.

        `by_pair` is [pair, 2, feature], for the unit first and the slot first. `by_gap` is
        [gap, feature].
        """
        units = templates.units
        template_count = len(templates)
        unit_position = unit_positions(units)
        # A placement is one slot in one template.
        placement_to_template, slot = expand_ranges(
            self.slots.offsets[templates.use], self.slots.lengths[templates.use]
        )
        slot_position = unit_position[units.offsets[placement_to_template] + self.slot_unit[slot]]

        placement, pair = expand_ranges(self.pair_offsets[slot], self.slot_unit[slot])
        earlier_unit = units.offsets[placement_to_template[placement]] + self.unit[pair]
        slot_is_first = slot_position[placement] < unit_position[earlier_unit]
        pair_totals = segment_sum(
            by_pair[pair, slot_is_first.long()], placement_to_template[placement], template_count
        )
        if by_gap is None:
            return pair_totals

        words_before = offsets_of(self.split(templates)[0])  # [position + 1]
        words_before_template = words_before[units.offsets[placement_to_template]]
        gap = self.gap_offsets[slot] + words_before[slot_position] - words_before_template
        gap_totals = segment_sum(by_gap[gap], placement_to_template, template_count)
        return torch.cat([pair_totals, gap_totals], dim=1)

    def place(
        self, by_pair: Tensor, by_gap: Tensor | None, orders: int, margin: float = math.inf
    ) -> OrderTemplates:
        """Returns up to `orders` templates for each use, by a beam search over insertions.

        `by_pair` is [pair, 2], the scores for the unit first and the slot first. `by_gap` is [gap].
        """
        slot_count = self.slots.lengths  # [use]
        by_pair = pad(by_pair, (0, 0, 0, 1))  # padding units look up the last row
        beam = self._words_alone(by_pair)
        finished = []
        for step in range(int(slot_count.max()) + 1):
            complete = beam.select(where(slot_count[beam.use] == step))
            units = Ragged.from_padded(complete.units)
            finished.append(OrderTemplates(complete.use, units, complete.score))
            beam = beam.select(where(slot_count[beam.use] > step))
            beam = self._insert_slot(beam, step, by_pair, by_gap, orders, margin)
        return OrderTemplates.cat(finished)

    def _words_alone(self, scores_like: Tensor) -> _PartialTemplates:
        """Returns one hypothesis for each use, with its words in order and a score of 0."""
        use = positions(self.words)
        columns = torch.arange(int(self.words.max()), device=use.device)
        units = torch.where(columns < self.words[:, None], columns, -1)
        return _PartialTemplates(use, units, scores_like.new_zeros(len(use)))

    def _insert_slot(
        self,
        beam: _PartialTemplates,
        step: int,
        by_pair: Tensor,
        by_gap: Tensor | None,
        orders: int,
        margin: float,
    ) -> _PartialTemplates:
        """Returns the best hypotheses that result from inserting each use's slot number `step`."""
        place_count = beam.units.shape[1] + 1
        places = torch.arange(place_count, device=beam.use.device)
        scores = self._insertion_scores(beam, step, by_pair, by_gap)  # [hypothesis, place]
        unit_count = self.words[beam.use] + step
        scores = scores.masked_fill(places > unit_count[:, None], -math.inf).flatten()
        insertion_to_use = beam.use.repeat_interleave(place_count)
        best = segment_top_k(scores, insertion_to_use, len(self.words), orders, margin)

        parent = best // place_count  # [new hypothesis]
        slot_place = (best % place_count)[:, None]
        use = beam.use[parent]
        slot_unit = (self.words[use] + step)[:, None]
        # The units after the slot move one place to the right.
        old_place = places - (places > slot_place).long()  # [new hypothesis, place]
        units = pad(beam.units[parent], (0, 1), value=-1).gather(1, old_place)
        units = torch.where(places == slot_place, slot_unit, units)
        return _PartialTemplates(use, units, scores[best])

    def _insertion_scores(
        self, beam: _PartialTemplates, step: int, by_pair: Tensor, by_gap: Tensor | None
    ) -> Tensor:
        """Returns [hypothesis, place]: its score with slot `step` put before the unit there."""
        slot = self.slots.offsets[beam.use] + step
        is_unit = beam.units >= 0  # [hypothesis, width]
        pair = torch.where(is_unit, self.pair_offsets[slot, None] + beam.units, -1)
        pair_scores = by_pair[pair]  # [hypothesis, width, 2]
        # At each place, the units to the left come first and those to the right follow the slot.
        left_scores = pad(pair_scores[:, :, 0].cumsum(1), (1, 0))
        right_scores = pad(pair_scores[:, :, 1].flip(1).cumsum(1).flip(1), (0, 1))
        scores = beam.score[:, None] + left_scores + right_scores
        if by_gap is None:
            return scores
        is_word = is_unit & (beam.units < self.words[beam.use, None])
        words_before = pad(is_word.cumsum(1), (1, 0))  # [hypothesis, place]
        return scores + by_gap[self.gap_offsets[slot, None] + words_before]


def unit_positions(units: Ragged) -> Tensor:
    """Returns where in `units.values` each template has its unit 0, its unit 1 and so on.

    The templates [[2, 0, 1], [1, 0]] give [1, 2, 0, 4, 3].
    """
    template_start = units.offsets[units.value_to_row]
    unit = template_start + units.values
    return torch.empty_like(template_start).index_copy(0, unit, positions(template_start))


class ChainEdges(NamedTuple):
    """Edges of a forest over chains. Each covers one piece, or a run of pieces."""

    first_piece: Tensor
    last_piece: Tensor
    child: Tensor  # the owner that it takes, or -1
    score: Tensor


class Chains:
    """A template with k slots becomes a chain of k + 1 binary edges, its *pieces*.

    The first piece writes the words before the first slot, and each other takes one child and
    writes the words after it. The template "the X house Y" has three pieces:

        place = [0, 1, 2]
        child = [-1, X, Y]
        words = [[the], [house], []]
    """

    def __init__(self, layout: Layout, templates: OrderTemplates) -> None:
        self.layout = layout
        self.templates = templates
        is_word, index = layout.split(templates)  # [unit]
        self.slot_count = layout.slots.lengths[templates.use]  # [template]
        # [piece]: its template, and its place in that template's chain.
        self.template, self.place = expand_ranges(
            torch.zeros_like(self.slot_count), self.slot_count + 1
        )
        # Each slot starts a piece, and so does each template.
        slots_so_far = offsets_of(~is_word)[1:]
        unit_to_piece = slots_so_far + templates.units.value_to_row
        word_units = where(is_word)
        slot_units = where(~is_word)
        # [piece][word], as indices into `layout.target.values`.
        self.words = Ragged.from_rows(index[word_units], unit_to_piece[word_units], len(self.place))
        self._slot_to_piece = unit_to_piece[slot_units]
        self._slots = index[slot_units]
        self.name_children(layout.slots.values)

    def name_children(self, slot_to_owner: Tensor) -> None:
        """Sets `child`, the owner that each piece takes, from those of the layout's slots."""
        no_child = torch.full_like(self.place, -1)
        self.child = no_child.index_copy(0, self._slot_to_piece, slot_to_owner[self._slots])

    def forest(
        self,
        use_owner: Tensor,  # [use]
        use_scores: Tensor,  # [use]
        phase: Tensor,  # [owner]
        sentence: Tensor,  # [owner]
        roots: Tensor,  # [sentence], an owner
        skips: Tensor | None = None,  # [3, skip]
    ) -> tuple[Forest, Tensor]:
        """Returns the forest, whose edges are labelled by piece, and the owner of each node.

        *Owners* are what uses translate and slots name. Each has a `sentence`, and a `phase` above
        those of its children. A column (first piece, last piece, owner) of `skips` lets one owner
        fill a run of slots.
        """
        pieces = positions(self.place)
        columns = torch.stack([pieces, pieces, self.child])
        if skips is not None:
            columns = torch.cat([columns, skips], dim=1)
        first_piece, last_piece, child = columns
        template_score = use_scores[self.templates.use] + self.templates.score
        piece_scores = template_score[self.template] * (self.place == 0)  # the first has it all
        edges = ChainEdges(first_piece, last_piece, child, piece_scores[last_piece])
        word_ids = self.layout.target.values
        forest, node_to_owner = self.forest_of(edges, use_owner, phase, sentence, roots, word_ids)
        return replace(forest, label=last_piece[forest.label]), node_to_owner

    def forest_of(
        self,
        edges: ChainEdges,
        use_owner: Tensor,
        phase: Tensor,
        sentence: Tensor,
        roots: Tensor,
        word_ids: Tensor,  # like `layout.target.values`
    ) -> tuple[Forest, Tensor]:
        """Like `forest`, for any edges. Each is labelled with its place among them."""
        piece_to_owner = use_owner[self.templates.use[self.template]]

        # Owner o is node o. Piece p leads to node `owner_count + p`, or to its owner if it is the
        # last of its chain.
        owner_count = len(phase)
        is_last = self.place == self.slot_count[self.template]
        piece_to_head = torch.where(is_last, piece_to_owner, owner_count + positions(is_last))
        node_to_owner = torch.cat([positions(phase), piece_to_owner])

        continues_chain = self.place[edges.first_piece] > 0
        previous_node = torch.where(continues_chain, owner_count + edges.first_piece - 1, -1)
        piece_words = self.words.with_values(word_ids[self.words.values])
        forest, old_to_new = Forest.arranged(
            node_level=self._node_levels(phase, piece_to_owner),
            node_to_sentence=sentence[node_to_owner],
            roots=roots,
            head=piece_to_head[edges.last_piece],
            tails=torch.stack([previous_node, edges.child], 1),
            words=piece_words.select(edges.last_piece),
            features=edges.score[:, None],
        )
        return forest, node_to_owner.index_copy(0, old_to_new, node_to_owner)

    def _node_levels(self, phase: Tensor, piece_to_owner: Tensor) -> Tensor:
        """Returns the level of each owner's node, and then that of each piece's.

        A phase has as many levels as the longest chain has pieces. If that is 3, the pieces of
        phase 2 lie on the levels from 6 up, and its owners on level 8.
        """
        levels_per_phase = int(self.slot_count.max()) + 1
        owner_level = phase * levels_per_phase + levels_per_phase - 1
        piece_level = phase[piece_to_owner] * levels_per_phase + self.place
        return torch.cat([owner_level, piece_level])

    def read(self, pieces: Ragged) -> tuple[Ragged, Ragged]:
        """Returns the templates and the words of derivations, each given as a row of pieces.

        The words are indices into `layout.target.values`, in output order.
        """
        first_pieces = pieces.keep(self.place[pieces.values] == 0)
        templates = first_pieces.with_values(self.template[first_pieces.values])
        return templates, self.words.join(pieces)
