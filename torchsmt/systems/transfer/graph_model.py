"""The vertical n-gram model over graphs (section 3.1 of the dgraph paper)."""

import torch
from torch import Tensor

from torchsmt.features.contract import Feature
from torchsmt.lm.model import NGramModel
from torchsmt.ops.groups import marked
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, Ranges, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.graphs import SUBJECT, Graphs
from torchsmt.systems.transfer.options import Options
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN, Vocabulary

ROOT, LEAF = BOS, EOS

relation_symbol = "\t{}".format  # no lemma has a tab, so both kinds can share a vocabulary


class GraphModel(Feature):
    """The log probability of each lemma and relation, given those above it."""

    meaning = "fluency of the target graph"
    outputs = {"log_probability": 0.1}

    def __init__(
        self, model: NGramModel, symbols: Vocabulary, known: int, sees_relations: bool
    ) -> None:
        """The model knows the first `known` symbols."""
        super().__init__()
        self.model = model
        self.symbols = symbols
        self.known = known
        self.sees_relations = sees_relations

    def encode(self, strings: Strings, options: Options, is_at_root: Tensor) -> Ragged:
        """Returns [option][piece, 4]: its relation (or -1), lemma, parent, and if it is a leaf."""
        rows = options.piece_rows
        pieces = options.pieces
        option = rows.value_to_row
        is_first = pieces.parent < 0
        relation = torch.where(is_first, options.relation[option], pieces.relation)
        texts = torch.cat([strings.map(relation_symbol, relation), pieces.lemma])
        symbols = strings.ids_in(texts, self.symbols.look_up)
        relation, lemma = symbols.masked_fill(symbols >= self.known, UNKNOWN).view(2, -1)
        relation = relation.masked_fill(
            (is_first & is_at_root[option]) | (not self.sees_relations), -1
        )

        holder = torch.cat([pieces.parent, options.slots.piece])
        holder_to_option = torch.cat([option, options.slot_rows.value_to_row])
        inner = torch.where(holder >= 0, rows.offsets[holder_to_option] + holder, -1)
        is_leaf = ~marked(inner, len(option))
        return rows.with_values(torch.stack([relation, lemma, pieces.parent, is_leaf], dim=1))

    def forward(self, state: Tensor, pieces: Ragged) -> tuple[Tensor, Ragged]:
        """Returns the score of each row of encoded pieces below its state, and each one's state."""
        row = pieces.value_to_row
        place = pieces.value_to_column
        parent, is_leaf = pieces.values[:, 2:].unbind(1)
        states = state[row]
        scores = torch.zeros_like(row, dtype=torch.float32)
        lacks_relation = (pieces.values[:, 0] < 0).long()
        first_symbol = positions(row) * pieces.values.shape[1] + lacks_relation
        place, by_place = place.sort(stable=True)  # parents come first
        counts = place.unique_consecutive(return_counts=True)[1].tolist()
        for step, due in enumerate(by_place.split(counts)):
            above = states[due - step + parent[due].clamp(min=0)]
            symbols = Ranges(pieces.values.flatten(), first_symbol[due], 2 - lacks_relation[due], 2)
            scores[due], states[due] = self.model(above, symbols)
        leaves = where(is_leaf > 0)
        leaf_scores, _ = self.model.step(states[leaves], torch.full_like(leaves, LEAF))
        scores = scores.index_add(0, leaves, leaf_scores)
        return segment_sum(scores, row, len(pieces)), pieces.with_values(states)


def events(graphs: Graphs, symbols: Vocabulary, order: int, relations: bool = True) -> Ragged:
    """Returns the n-grams of the unfolded graphs, in which a shared subject is copied.

    A relation, if wanted, is a node that its children share. New symbols join the vocabulary.
    """
    strings = graphs.strings
    borrowers = where(graphs.shared >= 0)
    parent = torch.cat([graphs.parent, borrowers])
    lemma = torch.cat([graphs.lemma, graphs.lemma[graphs.shared[borrowers]]])
    relation = torch.cat([graphs.relation, torch.full_like(borrowers, strings[SUBJECT])])
    texts = torch.cat([lemma, strings.map(relation_symbol, relation)])
    named = strings.ids_in(texts, lambda words: list(map(symbols.add, words)))

    # A *step* is a symbol in a path: the n lemmas, their n relations, n leaves, the root, and none.
    node = positions(parent)
    count = len(node)
    root, none = 3 * count, 3 * count + 1
    symbol = torch.cat([named, torch.full_like(node, LEAF), node.new_tensor([ROOT, -1])])
    above_lemma = torch.where(parent < 0, root, count + node if relations else parent)
    above = torch.cat([above_lemma, parent, node, node.new_tensor([none, none])])

    first_siblings, _ = distinct_rows([parent, relation])
    first_siblings = first_siblings[(parent[first_siblings] >= 0) & relations]
    step = torch.cat([node, count + first_siblings, 2 * count + where(~marked(parent, count))])
    path = []
    for _ in range(order):
        path.append(symbol[step])
        step = above[step]
    return Ragged.from_padded(torch.stack(path[::-1], dim=1))
