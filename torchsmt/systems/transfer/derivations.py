"""Traces generated sentences back through their derivations to the source words."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsmt.features.contract import Edges
from torchsmt.generate.generator import Realizations
from torchsmt.generate.placement import FORBIDDEN
from torchsmt.generate.wording import HEAD, Wordings
from torchsmt.ops.groups import grouped, members_of, places_in, side_by_side
from torchsmt.ops.hashing import distinct_rows, mix, pair_key
from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.ops.records import Columns
from torchsmt.search.nbest import Candidates
from torchsmt.syntax.graphs import Graph, Nodes
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.packing import Packing
from torchsmt.text.strings import EMPTY
from torchsmt.text.vocabulary import OpenVocabulary

Placed = tuple[Graph, list[int]]  # with the position of each node's word


@dataclass(frozen=True)
class Worded:
    """The packed graphs of a batch, with the wordings of their nodes."""

    inputs: Inputs
    packing: Packing
    wordings: Wordings
    vocabulary: OpenVocabulary

    @cached_property
    def word_ids(self) -> Tensor:
        return self.inputs.strings.ids_in(self.wordings.words.values, self.vocabulary.add_all)

    @cached_property
    def is_head(self) -> Tensor:
        """Like `word_ids`."""
        return self.wordings.roles.values == self.inputs.strings[HEAD]

    @cached_property
    def read_words(self) -> Ragged:
        """[node][source word]: the words of the source nodes in whose place it stands."""
        packing = self.packing
        source = self.inputs.graphs
        members = packing.uses.members
        node = packing.first_node[members.value_to_row] + packing.uses.attachments().clamp(min=0)
        standing_for = grouped(members.values, node, len(packing.node_to_use))
        return members_of(source.owner, len(source)).join(standing_for)

    @cached_property
    def linked_places(self) -> Ragged:
        """[word of a wording][place in its node's `read_words`]: the words that it translates.

        A head translates the content words that are not dropped. A function word translates the
        source's of the same role and the same rank, if there is one.
        """
        source = self.inputs.graphs
        uses = self.packing.uses
        read = self.read_words
        node = read.value_to_row
        owner = source.owner[read.values]
        member_keys = pair_key(uses.members.value_to_row, uses.members.values)
        member = places_in(member_keys, pair_key(self.packing.node_to_use[node], owner))
        is_dropped = (uses.dropped.values[member] > 0) & (self.packing.source[node] != owner)
        role = source.role[read.values]
        source_rank = _ranks(node, role) * (role != EMPTY)
        source_keys = mix(node, role, source_rank.masked_fill(is_dropped, -1))

        word_to_wording = self.wordings.words.value_to_row
        role = self.wordings.roles.values * ~self.is_head
        rank = _ranks(word_to_wording, role) * ~self.is_head
        first, read_to_key = distinct_rows([source_keys])
        key = places_in(source_keys[first], mix(self.wordings.node[word_to_wording], role, rank))
        places = grouped(read.value_to_column, read_to_key, len(first) + 1)
        return places.select(key.masked_fill(key < 0, len(first)))

    def edges(self) -> Edges:
        """Returns an edge for each wording, for local features to score.

        A node that its rule inserts has an empty `source`. In `some_source` it has all of its
        rule's, since a user's feature may count on reading something.
        """
        packing = self.packing
        inputs = self.inputs
        wordings = self.wordings
        node = wordings.node
        use = packing.node_to_use[node]
        read = self.read_words.select(node)

        source = inputs.graphs
        of_rule = members_of(source.owner, len(source)).join(packing.uses.members)
        of_rule = of_rule.select(use.clamp(min=0))

        def some_source() -> Ragged:
            inserted = of_rule.keep((read.lengths == 0)[of_rule.value_to_row])
            words = side_by_side([read, inserted])
            return words.with_values(source.words.position[words.values])

        values = [wordings.score, wordings.feature_score, wordings.repairs.lengths.float()]
        columns: Columns = {
            "sentence": packing.graphs.sentence[node],
            "target": wordings.words.with_values(self.word_ids),
            "source": lambda: read.with_values(inputs.graphs.words.position[read.values]),
            "links": self._links,
            "origin": packing.uses.origin[use] * (use >= 0),
            "source_words": lambda: read.with_values(inputs.word_ids[read.values]),
            "rule_words": of_rule.with_values(inputs.word_ids[of_rule.values]),
            "some_source": some_source,
            "wording": torch.stack(values, dim=1),
        }
        return Edges(columns, inputs.sentences, self.vocabulary)

    def repairs(self, said: Realizations) -> Ragged:
        """Returns the strings that name what each realization had to improvise."""
        lacking = said.order[:, FORBIDDEN].ceil().long()
        note = self.inputs.strings["an order that the grammar lacks"]
        of_orders = Ragged.from_lengths(lacking.new_full((int(lacking.sum()),), note), lacking)
        return side_by_side([self.wordings.repairs.join(said.wordings), of_orders])

    def candidates(
        self, said: Realizations, rules: Ragged, notes: Ragged, features: Tensor, score: Tensor
    ) -> Candidates:
        """`rules` are the uses of each realization. A function word belongs to its node's rule."""
        source = self.inputs.graphs
        packing = self.packing
        uses = packing.uses

        # A *cell* is a source node of one realization.
        sizes = source.offsets.diff()[said.sentence]
        shift = offsets_of(sizes)[:-1] - source.offsets[said.sentence]  # from a node to its cell
        members = uses.members.select(rules.values)
        member_to_rule = members.value_to_row
        cell = shift[rules.value_to_row[member_to_rule]] + members.values
        cell_to_rule = torch.empty_like(cell).index_copy(
            0, cell, rules.value_to_column[member_to_rule]
        )

        def rules_of(nodes: Ragged) -> Ragged:
            cells = (shift[nodes.value_to_row] + nodes.values).clamp(min=0)
            return nodes.with_values(torch.where(nodes.values >= 0, cell_to_rule[cells], -1))

        word = said.words.values
        node = self.wordings.node[self.wordings.words.value_to_row[word]]
        use = packing.node_to_use[node]
        linked = self.linked_places.select(word)
        link_to_word = linked.value_to_row
        read = self.read_words.values[self.read_words.offsets[node[link_to_word]] + linked.values]
        links = torch.stack(
            [source.words.position[read], said.words.value_to_column[link_to_word]], 1
        )
        strings = source.strings
        return Candidates(
            sentence=said.sentence,
            words=said.words.with_values(self.word_ids[word]),
            origins=said.words.with_values(uses.origin[use] * self.is_head[word]),
            links=Ragged.from_rows(links, said.words.value_to_row[link_to_word], len(rules)),
            source_rules=rules_of(Ragged(source.owner, source.words.offsets).select(said.sentence)),
            target_rules=rules_of(said.words.with_values(uses.root[use])),
            rule_parents=rules_of(rules.with_values(source.parent[uses.root[rules.values]])),
            notes=notes.with_values(strings.ids_in(notes.values, self.vocabulary.add_all)),
            features=features,
            score=score,
        )

    def graph(self, said: Realizations, row: int) -> Placed:
        """Returns the graph of one realization, with the features that the generator settled on."""
        packed = self.packing.graphs
        chosen = said.sentence.new_tensor([row])
        wording = said.wordings.select(chosen).values
        filler = said.fillers.select(chosen).values
        holder = packed.slots.value_to_row[packed.fillers.value_to_row[filler]]
        below = grouped(packed.fillers.values[filler], holder, len(packed.nodes)).tolist()
        has_words = (packed.nodes.lemma != EMPTY).tolist()
        kept: list[int] = []
        parents = []
        stack = [(int(packed.tops[said.sentence[row]]), -1)]
        while stack:
            node, parent = stack.pop()
            if has_words[node]:
                kept.append(node)
                parents.append(parent)
            stack += [
                (child, len(kept) - 1 if has_words[node] else parent) for child in below[node]
            ]

        nodes = chosen.new_tensor(kept)
        parent_of = chosen.new_tensor(parents)
        wording = wording[places_in(self.wordings.node[wording], nodes)]
        every = packed.nodes
        graph = Nodes(
            every.strings,
            every.lemma[nodes],
            every.tag[nodes],
            every.relation[nodes],
            self.wordings.features[wording],
            parent_of,
            members_of(parent_of, len(kept)),
        )
        word = said.words.select(chosen).values
        head_of = self.wordings.words.value_to_row[word].masked_fill(~self.is_head[word], -1)
        return graph.graph(0, len(kept)), places_in(head_of, wording).tolist()

    def _links(self) -> Ragged:
        """Returns each wording's links, as places in its source words and in its own."""
        words = self.wordings.words
        linked = self.linked_places
        links = torch.stack([linked.values, words.value_to_column[linked.value_to_row]], dim=1)
        return Ragged(links, linked.offsets[words.offsets])


def _ranks(row: Tensor, kind: Tensor) -> Tensor:
    """Returns how many earlier items have the same row and kind."""
    first, item_to_group = distinct_rows([row, kind])
    groups = members_of(item_to_group, len(first))
    return torch.empty_like(row).index_copy(0, groups.values, groups.value_to_column)
