"""What the search knows of each source span before it starts: ranked options and future costs.

As in Moses, a future *cost* is a score, so higher is better.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.align.phrases import MONOTONE, ORIENTATIONS
from torchsmt.features.contract import Edges
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_max, segment_top_k


@dataclass(frozen=True)
class Spans:
    """The ranked options and the future costs of a batch.

    A *choice* is a span with an orientation to the phrase before it, numbered by `choice_index`.
    A *slot* is an index into `choices.values`, so it names one option of one choice.
    """

    lengths: Tensor  # [sentence]
    choices: Ragged  # [choice][rank]: its options, best first
    estimated_score: Tensor  # [slot]: of the option in that choice
    has_options: Tensor  # [span]
    inner_cost: Tensor  # [sentence, start, width], for the gaps within the coverage window
    tail_cost: Tensor  # [sentence, start], for all words from `start` on
    max_width: int  # the most source words that an option translates


def span_index(
    sentence: Tensor, start: Tensor, width: Tensor, start_count: int, max_width: int
) -> Tensor:
    """Returns the place of each span in a flattened [sentence, start, width - 1] table.

    With 5 starts and widths up to 2, word 3 of sentence 1 is span (1 * 5 + 3) * 2 + 0 = 16.
    """
    return torch.add(sentence * (start_count * max_width) + width - 1, start, alpha=max_width)


def choice_index(span: Tensor, orientation: Tensor) -> Tensor:
    """Returns the place of each choice in a flattened [span, orientation] table.

    Span 16 has the choices 48 (monotone), 49 (swap) and 50 (discontinuous).
    """
    return torch.add(orientation, span, alpha=ORIENTATIONS)


def rank_spans(
    options: Edges, estimated_score: Tensor, lengths: Tensor, window_width: int
) -> Spans:
    """Returns the options of every span ranked by `estimated_score`, and the future costs.

    `estimated_score` is [option, orientation].
    """
    width = options["end"] - options["start"]
    start_count = int(lengths.max()) + 1  # the end of a sentence is a start too
    max_width = int(width.max())
    shape = (len(lengths), start_count, max_width)
    span_count = math.prod(shape)
    choice_count = span_count * ORIENTATIONS
    span = span_index(options["sentence"], options["start"], width, start_count, max_width)

    # An entry is one cell of the flattened [option, orientation] table.
    orientations = torch.arange(ORIENTATIONS, device=span.device)
    entry_to_choice = choice_index(span[:, None], orientations).flatten()
    slot_to_entry = segment_top_k(
        estimated_score.flatten(), entry_to_choice, choice_count, k=len(options)
    )
    slot_to_option = slot_to_entry // ORIENTATIONS
    slot_to_choice = entry_to_choice[slot_to_entry]

    best_option_score = segment_max(estimated_score[:, MONOTONE], span, span_count).view(shape)
    choices = Ragged.from_rows(slot_to_option, slot_to_choice, choice_count)
    return Spans(
        lengths=lengths,
        choices=choices,
        has_options=choices.offsets[::ORIENTATIONS].diff() > 0,
        estimated_score=estimated_score.flatten()[slot_to_entry],
        inner_cost=_inner_costs(best_option_score, min(window_width, start_count)),
        tail_cost=_tail_costs(best_option_score, lengths),
        max_width=max_width,
    )


def _inner_costs(best_option_score: Tensor, window_width: int) -> Tensor:
    """Returns [sentence, start, width]: the score of the best segmentation of each short span.

    `best_option_score` is [sentence, start, width - 1].
    """
    max_width = best_option_score.shape[2]
    cost_by_width = [torch.zeros_like(best_option_score[:, :, 0])]  # each [sentence, start]
    for width in range(1, window_width + 1):
        segmentations = []
        for phrase_width in range(1, min(width, max_width) + 1):
            first_phrase = best_option_score[:, :, phrase_width - 1]
            # Rolling wraps around only for spans that run past the end, which nothing looks up.
            remainder = cost_by_width[width - phrase_width].roll(-phrase_width, dims=1)
            segmentations.append(first_phrase + remainder)
        cost_by_width.append(torch.stack(segmentations).amax(0))
    return torch.stack(cost_by_width, dim=2)


def _tail_costs(best_option_score: Tensor, lengths: Tensor) -> Tensor:
    """Returns [sentence, start]: the score of the best segmentation from there to the end."""
    sentence_count, start_count, max_width = best_option_score.shape
    costs = best_option_score.new_zeros((sentence_count, start_count + max_width))
    for start in reversed(range(start_count - 1)):
        first_phrase = best_option_score[:, start]  # [sentence, width - 1]
        remainder = costs[:, start + 1 : start + 1 + max_width]
        best_cost = (first_phrase + remainder).amax(1)
        costs[:, start] = torch.where(start < lengths, best_cost, 0.0)
    return costs[:, :start_count].contiguous()
