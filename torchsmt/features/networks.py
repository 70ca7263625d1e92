"""What the neural features share: their words, their softmax, and training under a budget."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, count

import torch
from torch import Tensor, nn

from torchsmt.ops.ragged import Ragged, positions
from torchsmt.progress import log, progress
from torchsmt.settings import bounded
from torchsmt.text.vocabulary import Vocabulary

_AFFIX = 4  # letters
_EXACT, _SAMPLED = 384, 256  # of the output words, in training
_LEAST_STEPS = 100


@dataclass(frozen=True)
class NetworkSettings:
    epochs: int = bounded(10, 1)
    max_words: int = bounded(4_000_000, 1)  # of the target, read in all epochs together
    minutes: float = bounded(30.0, 0.001)  # on a slow machine, the schedule is cut to end by then
    vocabulary: int = bounded(10_000, 1, 1_000_000)  # target words; the source has twice the pieces
    hidden: int = bounded(256, 2)
    dropout: float = bounded(0.2, 0, 0.9)
    learning_rate: float = bounded(0.003, 0)
    seed: int = bounded(1, 0)


def _pieces(word: str) -> tuple[str, str, str]:
    """Tokens have no spaces, so a space marks where a piece was cut."""
    return word, word.lower()[:_AFFIX] + " ", " " + word.lower()[-_AFFIX:]


def _commonest(counts: Counter[str], most: int) -> list[str]:
    return [word for word, times in counts.most_common(most) if times > 1]


def shortlists(
    texts: tuple[Ragged, Ragged], vocabularies: tuple[Vocabulary, Vocabulary], size: int
) -> tuple[list[str], list[str], int]:
    """The source pieces and the target words that were seen twice, commonest first, and how many
    target words are left to share the unknown word."""
    source, target = (
        Counter(dict(zip(vocabulary.words, text.values.bincount().tolist(), strict=False)))
        for text, vocabulary in zip(texts, vocabularies, strict=True)
    )
    pieces: Counter[str] = Counter()
    for word, times in source.items():
        pieces.update(dict.fromkeys(_pieces(word), times))
    words = _commonest(target, size)
    return _commonest(pieces, 2 * size), words, max(len(+target) - len(words), 1)


class SourceEmbedding(nn.Module):
    """A word is the sum of itself, its start and its end, so a new form still means something."""

    def __init__(self, pieces: Sequence[str], size: int) -> None:
        super().__init__()
        self.pieces = Vocabulary(pieces)
        self.weight = nn.Parameter(torch.randn(len(self.pieces), size) * 0.05)

    def encode(self, sentences: Iterable[Sequence[str]]) -> Ragged:
        """The values are [token, piece]."""
        rows = ([[self.pieces[p] for p in _pieces(word)] for word in words] for words in sentences)
        return Ragged.from_tuples(rows, 3, self.weight.device)

    def encode_corpus(self, text: Ragged, vocabulary: Vocabulary) -> Ragged:
        text = text.to(self.weight.device)
        return text.with_values(self.encode([vocabulary.words]).values[text.values])

    def forward(self, pieces: Tensor) -> Tensor:
        flat = nn.functional.embedding_bag(pieces.flatten(0, -2), self.weight, mode="sum")
        return flat.view(*pieces.shape[:-1], -1)


def sampled_softmax(
    hidden: Tensor, weight: Tensor, bias: Tensor, word: Tensor
) -> tuple[Tensor, Tensor]:
    """[row]: the logit of `word`, and an estimate of the log of the softmax's denominator.

    Words are numbered commonest first. The first are summed exactly, and the others by importance
    sampling from Zipf's law (Jean and others 2015), which costs a tenth of the full sum.
    """
    size = len(weight)
    rivals = positions(weight)
    correction = torch.zeros_like(bias)
    if size > 2 * (_EXACT + _SAMPLED):
        span = math.log(size / _EXACT)
        steps = rivals[:_SAMPLED] + torch.rand(_SAMPLED, device=word.device)
        drawn = (_EXACT * (span * steps / _SAMPLED).exp()).long().clamp(max=size - 1)
        expected = _SAMPLED * (1 / drawn).log1p() / span
        rivals = torch.cat([rivals[:_EXACT], drawn])
        correction = torch.cat([correction[:_EXACT], -expected.log()])
    ids = torch.cat([rivals, word])
    vectors = weight.index_select(0, ids)
    biases = bias.index_select(0, ids)
    shared = len(rivals)
    own = (hidden * vectors[shared:]).sum(1) + biases[shared:]
    others = torch.addmm(biases[:shared] + correction, hidden, vectors[:shared].T)
    others = others.masked_fill(rivals == word[:, None], -math.inf)
    return own, torch.logaddexp(own, others.logsumexp(1))


@contextmanager
def reproducible(seed: int, threads: int) -> Iterator[None]:
    """Seeded and with gradients. The caller's random numbers and thread count are left alone."""
    before = torch.get_num_threads()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())), torch.enable_grad():
        torch.manual_seed(seed)
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def fit(
    network: nn.Module,
    loss: Callable[[Tensor], Tensor],
    epoch: Callable[[], Sequence[Tensor]],
    words: int,
    settings: NetworkSettings,
) -> None:
    """`epoch` shuffles a corpus of so many `words` into batches of rows for `loss`."""
    first = epoch()
    name = type(network).__name__
    epochs = min(settings.epochs, settings.max_words / words)
    steps = max(math.ceil(epochs * len(first)), min(_LEAST_STEPS, 10 * settings.epochs))
    batches = chain(first, (batch for _ in count() for batch in epoch()))
    optimizer = torch.optim.AdamW(network.parameters(), 0, (0.9, 0.98), 1e-8, 0.05, fused=True)
    start = time.monotonic()
    recent = 0.0
    hurried = False
    network.train()
    for step in progress(range(steps), f"training {name}"):
        # The clock takes over only in the second half of the time, so most runs never feel it.
        late = 2 * (time.monotonic() - start) / (60 * settings.minutes) - 1
        done = max(step / steps, late)
        hurried = hurried or late > step / steps
        if done >= 1:
            break
        warmth = min((step + 1) / (0.03 * steps), 1.0, 1.5 * (1 - done))
        optimizer.param_groups[0]["lr"] = settings.learning_rate * warmth
        optimizer.zero_grad()
        (value := loss(next(batches))).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimizer.step()
        recent += (value.item() - recent) * max(0.02, 1 / (step + 1))
        if (step + 1) % 1000 == 0:
            log.info("%s step %d of %d: loss %.3f", name, step + 1, steps, recent)
    if hurried:
        log.warning("%s was cut short to end within %g minutes.", name, settings.minutes)
    network.zero_grad()
    network.eval().cpu()
