"""What training minimises: smoothed cross-entropy, and attention that strays from the links."""

from typing import Any

import torch
from torch import Tensor

from torchsmt.align.links import Linked
from torchsmt.neural.examples import Batch, from_the_end
from torchsmt.neural.network import Memory, Network, Outlook, Task
from torchsmt.neural.pieces import FIRST_ORDINARY, MASKED
from torchsmt.neural.settings import NeuralSettings
from torchsmt.ops.ragged import positions
from torchsmt.text.vocabulary import with_sentence_ends

_CPU_ROWS = 224  # whose logits are held at once


class _OutputLoss(torch.autograd.Function):
    """The output layer and its summed cross-entropy, a slice of rows at a time.

    The gradients are worked out along with the value, while a slice's logits are still in the
    cache. They are those of the smoothed loss. The value is the plain one, for the log.
    """

    @staticmethod
    def forward(
        context: Any,
        hidden: Tensor,  # [row, width]
        embedding: Tensor,  # [piece, width]
        prior: Tensor,  # [row, entry], added to the logits of `translations`
        translations: Tensor,
        wanted: Tensor,  # [row], or -1 for a row that does not count
        smoothing: float,
    ) -> Tensor:
        counts = (wanted >= 0)[:, None]
        hidden = hidden * counts
        # Smoothing takes the same from every piece's probability, which these two terms stand for.
        share = smoothing / len(embedding)
        of_hidden = -share * embedding.sum(0)
        of_embedding = (-share * hidden.sum(0)).repeat(len(embedding), 1)
        size = _CPU_ROWS if hidden.device.type == "cpu" else len(hidden)
        # Indices into a slice's flattened logits. `scatter_` would copy those to float32 and back.
        row_start = (positions(hidden) % size * len(embedding))[:, None]
        columns = hidden, prior, row_start + translations, row_start + wanted.relu()[:, None]
        results = []
        for rows, added, raised, piece in zip(*(c.split(size) for c in columns), strict=True):
            error = _added_at(rows @ embedding.T, raised, added).softmax(1)
            flat = error.view(-1)
            likelihood = flat[piece].float()
            flat[piece] = (likelihood - (1 - smoothing)).to(error)
            of_embedding.addmm_(error.T, rows)
            of_raised = flat.index_select(0, raised.flatten()).view_as(raised)
            results.append((likelihood, error @ embedding, of_raised))
        likelihood, of_rows, of_prior = map(torch.cat, zip(*results, strict=True))
        of_prior = (of_prior - share) * counts
        context.save_for_backward((of_rows + of_hidden) * counts, of_embedding, of_prior)
        return -(likelihood.clamp(min=1e-30).log() * counts).sum()

    @staticmethod
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return *(gradient * scale for gradient in context.saved_tensors), None, None, None


def _added_at(logits: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Add the values at places in the flattened logits. `put_` is quickest, but not everywhere."""
    if logits.device.type == "cpu":
        return logits.put_(places, values, accumulate=True)
    return logits.view(-1).index_add_(0, places.flatten(), values.flatten()).view_as(logits)


def cross_entropy(
    network: Network,
    memory: Memory,
    sentence: Tensor,
    outlook: Outlook,
    wanted: Tensor,
    smoothing: float,
) -> Tensor:
    """Return the cross-entropy of `network.logits`, summed over the rows."""
    translations, prior = network.prior(memory, sentence, outlook)
    total: Tensor = _OutputLoss.apply(
        outlook.hidden, network.embedding, prior, translations, wanted, smoothing
    )
    return total


def batch_loss(network: Network, batch: Batch, settings: NeuralSettings) -> Tensor:
    """Return the loss summed over the batch's pieces."""
    task = Task.REVERSE if batch.is_reverse else Task.FORWARD
    source = with_sentence_ends(batch.pairs.source, start=False).padded(-1, batch.width)
    source = _masked(source, settings.word_dropout).to(network.embedding.device)
    memory = network.encode(source, task)
    loss = _decoder_loss(network, memory, batch.pairs, task, settings)
    if task == Task.FORWARD and float(torch.rand(())) < settings.right_to_left:
        mirrored = _mirrored(batch.pairs)
        loss = loss + _decoder_loss(network, memory, mirrored, Task.RIGHT_TO_LEFT, settings)
    return loss


def _decoder_loss(
    network: Network, memory: Memory, pairs: Linked, task: Task, settings: NeuralSettings
) -> Tensor:
    device = network.embedding.device
    width = memory.padding.shape[1]
    target = with_sentence_ends(pairs.target).padded(-1, width + 1)  # [sentence, step]
    inputs = _masked(target[:, :-1].relu(), settings.word_dropout).to(device)
    outlook = network.read(memory, inputs, task)

    wanted = target[:, 1:].flatten()
    # The rows with a piece, and then as much padding as makes whole slices.
    count = int((wanted >= 0).sum())
    rows = (wanted < 0).byte().argsort(stable=True)[: count + -count % _CPU_ROWS].to(device)
    flat = Outlook(*(part.flatten(0, 1).index_select(0, rows) for part in outlook))
    wanted = wanted.to(device)[rows]
    loss = cross_entropy(network, memory, rows // width, flat, wanted, settings.smoothing)

    attention = outlook.energies.float().log_softmax(2).masked_fill(memory.padding[:, None], 0)
    return loss - settings.guidance * (attention * _guide(pairs, width).to(device)).sum()


def _guide(pairs: Linked, width: int) -> Tensor:
    """Return the attention that the links ask for, as [sentence, step, source position].

    A piece shares its attention evenly among its links. The end looks at the source's end.
    """
    guide = torch.zeros(len(pairs.links), width, width)
    source, target = pairs.links.values.unbind(1)
    guide[pairs.links.value_to_row, target, source] = 1
    guide[positions(guide), pairs.target.lengths, pairs.source.lengths] = 1
    return guide / guide.sum(2, keepdim=True).clamp(min=1)


def _masked(pieces: Tensor, rate: float) -> Tensor:
    """Return the pieces after word dropout."""
    is_dropped = (torch.rand(pieces.shape) < rate) & (pieces >= FIRST_ORDINARY)
    return pieces.masked_fill(is_dropped, MASKED)


def _mirrored(pairs: Linked) -> Linked:
    """Return the pairs with each target written from its end."""
    source, target = pairs.links.values.unbind(1)
    target = pairs.target.lengths[pairs.links.value_to_row] - 1 - target
    links = pairs.links.with_values(torch.stack([source, target], dim=1))
    return Linked(pairs.source, from_the_end(pairs.target), links)
