"""The heuristic decoder of section 2.1."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, portable_kernel
from torchsmt.ops.ragged import positions, where
from torchsmt.syntax.graphs import Graphs
from torchsmt.systems.transfer.options import Options


def choose_heuristically(
    graphs: Graphs, options: Options, size: Tensor, matched: Tensor
) -> Options:
    """Greedily by size, then matched features, then frequency. The dictionary fills the gaps.

    The chosen options have no context, since the choice stands whether it agrees or not.
    """
    ranked = positions(size)
    for key in (-options.count, -matched, -size, options.count == 0):
        ranked = ranked[key[ranked].argsort(stable=True)]
    members = options.members
    piece = options.attachments()
    row = options.piece_rows.offsets[members.value_to_row] + piece
    lemma = options.pieces.lemma[row] * (piece >= 0)
    columns = ranked, members.values, members.offsets, lemma, options.context, graphs.parent
    is_chosen = call(_greedy_cover, *(column.cpu() for column in columns))
    chosen = options.select(where(is_chosen).to(size.device))
    return replace(chosen, context=torch.zeros_like(chosen.context))


@portable_kernel
def _greedy_cover(
    ranked: Array, members: Array, offsets: Array, lemmas: Array, contexts: Array, parents: Array
) -> Array:
    """Returns which options are taken. `lemmas` are what the members become, and 0 is no context.

    A second pass covers what is left with options that break a context's promise.
    """
    is_chosen = np.zeros(len(ranked), np.bool_)
    is_covered = np.zeros(len(parents), np.bool_)
    becomes = np.full(len(parents), -1, np.int64)  # as an option or a context has settled it
    for is_last_resort in (False, True):
        for option in ranked:
            is_free = True
            agrees = True
            for place in range(offsets[option], offsets[option + 1]):
                is_free = is_free and not is_covered[members[place]]
                settled = becomes[members[place]]
                agrees = agrees and (settled < 0 or settled == lemmas[place])
            parent = parents[members[offsets[option]]]
            context = contexts[option]
            if context:
                agrees = agrees and (becomes[parent] < 0 or becomes[parent] == context)
            if is_free and (agrees or (is_last_resort and not context)):
                is_chosen[option] = True
                for place in range(offsets[option], offsets[option + 1]):
                    is_covered[members[place]] = True
                    becomes[members[place]] = lemmas[place]
                if context:
                    becomes[parent] = context
    return is_chosen
