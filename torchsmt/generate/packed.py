"""What the generator is given: any number of rival graphs for each sentence, packed into one."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsmt.generate.choices import Chosen
from torchsmt.ops.groups import first_in_row, last_in_chain, singletons
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.syntax.graphs import Graphs, Nodes
from torchsmt.text.strings import EMPTY


@dataclass(frozen=True)
class PackedGraphs:
    """A node has a *slot* for each child, and a graph picks one *filler* for each slot.

    A node with an empty lemma has no words. It stands for a deleted word, or is a sentence's *top*,
    whose one slot takes the root. Here top 0 takes "see" (1), whose slot takes "dog" or "hound":

        slots   = [[0], [1], [], []]
        fillers = [[1], [2, 3]]

    In `nodes`, a node has the parent of the best graph that holds it, and as its children the first
    filler of each slot. These neighbours decide what it agrees with.
    """

    nodes: Nodes
    features: Chosen  # that each node with a lemma may have
    literal: Tensor  # [node]: the words that it must be written as, or the empty string
    origin: Tensor  # [node, 3]: its source word's position (or -1), relation and lemma
    sentence: Tensor  # [node]
    group: Tensor  # [node]: rivals, which compete in the beam, have the same
    regret: Tensor  # [node]: what the best graph that has it loses to the best of all
    tops: Tensor  # [sentence]
    slots: Ragged  # [node][slot], counting up from 0
    fillers: Ragged  # [slot][filler]: nodes, best first
    filler_score: Tensor  # [filler]: what picking it adds to a graph's score
    filler_regret: Tensor  # [filler]: what its best subgraph loses to that of the first filler

    @staticmethod
    def of(graphs: Graphs) -> "PackedGraphs":
        """Returns one graph for each sentence, which has no rivals."""
        node = positions(graphs.lemma)
        blank = torch.zeros_like(graphs.roots)
        children = Ragged.cat([graphs.children, singletons(graphs.roots)])
        columns = graphs.lemma, graphs.tag, graphs.relation, graphs.features
        lemma, tag, relation, features = (torch.cat([column, blank]) for column in columns)
        parent = torch.cat([graphs.parent, blank - 1])
        no_scores = torch.zeros_like(children.values, dtype=torch.float32)
        return PackedGraphs(
            nodes=Nodes(graphs.strings, lemma, tag, relation, features, parent, children),
            features=Chosen.certain(node, graphs.features),
            literal=torch.zeros_like(lemma),
            origin=lemma.new_tensor([-1, EMPTY, EMPTY]).repeat(len(lemma), 1),
            sentence=torch.cat([graphs.node_to_sentence, positions(blank)]),
            group=positions(lemma),
            regret=torch.zeros_like(lemma, dtype=torch.float32),
            tops=len(node) + positions(blank),
            slots=children.with_values(positions(children.values)),
            fillers=singletons(children.values),
            filler_score=no_scores,
            filler_regret=no_scores,
        )

    @cached_property
    def stand_in(self) -> Tensor:
        """[node]: the node itself, or for one without words the first below it that has some."""
        first_child = first_in_row(self.nodes.children)
        passes_on = (self.nodes.lemma == EMPTY) & (first_child >= 0)
        return last_in_chain(torch.where(passes_on, first_child, positions(passes_on)))

    def phases(self) -> Tensor:
        """Returns [node]: a number that is one for all of a group, and above those of fillers."""
        above = self.group[self.slots.value_to_row[self.fillers.value_to_row]]
        below = self.group[self.fillers.values]
        phase = torch.zeros_like(self.group)  # [group]
        while True:
            raised = phase.scatter_reduce(0, above, phase[below] + 1, "amax")
            if torch.equal(raised, phase):
                return phase[self.group]
            phase = raised
