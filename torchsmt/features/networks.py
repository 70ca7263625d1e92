"""What the neural features share: their words, their softmax, and training under a budget."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsmt.features.settings import NetworkSettings
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.progress import log, progress
from torchsmt.text.vocabulary import Vocabulary

_AFFIX = 4  # letters
_EXACT_WORDS = 384  # of the output words, in training
_SAMPLED_WORDS = 256
_LEAST_STEPS = 100


def _pieces(word: str) -> tuple[str, str, str]:
    """Return the word, its start and its end: "Hunden" gives "Hunden", "hund " and " nden".

    Tokens have no spaces, so a space marks where a piece was cut.
    """
    lower = word.lower()
    return word, lower[:_AFFIX] + " ", " " + lower[-_AFFIX:]


def _commonest(counts: Counter[str], limit: int) -> list[str]:
    """Return at most `limit` strings that were seen at least twice, commonest first."""
    return [string for string, count in counts.most_common(limit) if count > 1]


def _word_counts(text: Ragged, vocabulary: Vocabulary) -> Counter[str]:
    counts = text.values.bincount().tolist()
    return Counter(dict(zip(vocabulary.words, counts, strict=False)))


class Shortlists(NamedTuple):
    """What a network has embeddings for, commonest first."""

    source_pieces: list[str]
    target_words: list[str]
    rare_words: int  # how many target words are left to share the unknown word


def shortlists(
    texts: tuple[Ragged, Ragged], vocabularies: tuple[Vocabulary, Vocabulary], size: int
) -> Shortlists:
    """Return the commonest source pieces and target words that were seen at least twice."""
    source_counts = _word_counts(texts[0], vocabularies[0])
    target_counts = _word_counts(texts[1], vocabularies[1])
    piece_counts: Counter[str] = Counter()
    for word, count in source_counts.items():
        piece_counts.update(dict.fromkeys(_pieces(word), count))
    source_pieces = _commonest(piece_counts, 2 * size)
    target_words = _commonest(target_counts, size)
    words_seen = sum(count > 0 for count in target_counts.values())
    rare_words = max(words_seen - len(target_words), 1)
    return Shortlists(source_pieces, target_words, rare_words)


class SourceEmbedding(nn.Module):
    """A word is the sum of itself, its start and its end, so a new form still means something."""

    def __init__(self, pieces: Sequence[str], size: int) -> None:
        super().__init__()
        self.pieces = Vocabulary(pieces)
        self.weight = nn.Parameter(torch.randn(len(self.pieces), size) * 0.05)

    def encode(self, sentences: Iterable[Sequence[str]]) -> Ragged:
        """Return a row for each sentence, with the values [token, piece]."""
        rows = ([self._piece_ids(word) for word in words] for words in sentences)
        return Ragged.from_tuples(rows, 3, self.weight.device)

    def _piece_ids(self, word: str) -> list[int]:
        return [self.pieces[piece] for piece in _pieces(word)]

    def encode_corpus(self, text: Ragged, vocabulary: Vocabulary) -> Ragged:
        """Return what `encode` would, for a text that holds ids of `vocabulary`."""
        text = text.to(self.weight.device)
        word_to_pieces = self.encode([vocabulary.words]).values  # [word, piece]
        return text.with_values(word_to_pieces[text.values])

    def forward(self, pieces: Tensor) -> Tensor:
        """Return the vectors of [..., piece] words, as [..., embedding]."""
        flat = nn.functional.embedding_bag(pieces.flatten(0, -2), self.weight, mode="sum")
        return flat.view(*pieces.shape[:-1], -1)


def sampled_softmax(
    hidden: Tensor, weight: Tensor, bias: Tensor, word: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each row's logit of `word`, and an estimate of the log of its softmax's denominator.

    Words are numbered commonest first. The commonest are summed exactly, and the others by
    importance sampling from Zipf's law (Jean and others 2015), which costs a tenth of the full sum.
    """
    sample, correction = _sample_words(bias)  # shared by all rows
    sample_size = len(sample)
    ids = torch.cat([sample, word])
    vectors = weight.index_select(0, ids)  # [sampled word + row, hidden]
    biases = bias.index_select(0, ids)
    word_logit = (hidden * vectors[sample_size:]).sum(1) + biases[sample_size:]  # [row]

    sample_biases = biases[:sample_size] + correction
    sample_logits = torch.addmm(sample_biases, hidden, vectors[:sample_size].T)  # [row, sampled]
    other_logits = sample_logits.masked_fill(sample == word[:, None], -math.inf)
    return word_logit, torch.logaddexp(word_logit, other_logits.logsumexp(1))


def _sample_words(bias: Tensor) -> tuple[Tensor, Tensor]:
    """Return the words that stand for the whole vocabulary, and what to add to each one's logit.

    `bias` has an entry for each word. A small vocabulary is returned whole.
    """
    vocabulary_size = len(bias)
    words = positions(bias)
    correction = torch.zeros_like(bias)
    if vocabulary_size <= 2 * (_EXACT_WORDS + _SAMPLED_WORDS):
        return words, correction

    # Zipf's law is uniform in the log of the rank. One word is drawn from each equal stretch of it.
    log_range = math.log(vocabulary_size / _EXACT_WORDS)
    steps = words[:_SAMPLED_WORDS] + torch.rand(_SAMPLED_WORDS, device=bias.device)
    ranks = _EXACT_WORDS * (log_range * steps / _SAMPLED_WORDS).exp()
    drawn = ranks.long().clamp(max=vocabulary_size - 1)
    expected_draws = _SAMPLED_WORDS * (1 / drawn).log1p() / log_range
    sample = torch.cat([words[:_EXACT_WORDS], drawn])
    return sample, torch.cat([correction[:_EXACT_WORDS], -expected_draws.log()])


@contextmanager
def reproducible(seed: int, threads: int) -> Iterator[None]:
    """Run a block with this seed, this many threads, and gradients.

    The caller's random numbers and thread count are left alone.
    """
    threads_before = torch.get_num_threads()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())), torch.enable_grad():
        torch.manual_seed(seed)
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(threads_before)


def fit(
    network: nn.Module,
    loss: Callable[[Tensor], Tensor],
    epoch: Callable[[], Sequence[Tensor]],
    words: int,
    settings: NetworkSettings,
) -> None:
    """Train the network, and leave it on the CPU in evaluation mode.

    `epoch` shuffles a corpus of so many `words` into batches of rows for `loss`.
    """
    name = type(network).__name__
    first_epoch = epoch()
    steps = _step_count(len(first_epoch), words, settings)
    batches = _endless_batches(first_epoch, epoch)
    optimizer = torch.optim.AdamW(
        network.parameters(), lr=0, betas=(0.9, 0.98), eps=1e-8, weight_decay=0.05, fused=True
    )
    start_time = time.monotonic()
    running_loss = 0.0
    was_cut_short = False
    network.train()
    for step in progress(range(steps), f"training {name}"):
        # The clock takes over only in the second half of the time, so most runs never feel it.
        seconds = time.monotonic() - start_time
        done_by_clock = 2 * seconds / (60 * settings.minutes) - 1
        done_by_steps = step / steps
        share_done = max(done_by_steps, done_by_clock)
        if done_by_clock > done_by_steps:
            was_cut_short = True
        if share_done >= 1:
            break

        warm_up = (step + 1) / (0.03 * steps)
        decay = 1.5 * (1 - share_done)
        optimizer.param_groups[0]["lr"] = settings.learning_rate * min(warm_up, 1.0, decay)
        optimizer.zero_grad()
        batch_loss = loss(next(batches))
        batch_loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimizer.step()

        running_loss += (batch_loss.item() - running_loss) * max(0.02, 1 / (step + 1))
        if (step + 1) % 1000 == 0:
            log.info("%s step %d of %d: loss %.3f", name, step + 1, steps, running_loss)
    if was_cut_short:
        log.warning("%s was cut short to end within %g minutes.", name, settings.minutes)
    network.zero_grad()
    network.eval().cpu()


def _step_count(batches_per_epoch: int, words: int, settings: NetworkSettings) -> int:
    """Return the steps that the settings allow. A tiny corpus gets more than its epochs have."""
    epochs = min(settings.epochs, settings.max_words / words)
    least_steps = min(_LEAST_STEPS, 10 * settings.epochs)
    return max(math.ceil(epochs * batches_per_epoch), least_steps)


def _endless_batches(
    first_epoch: Sequence[Tensor], epoch: Callable[[], Sequence[Tensor]]
) -> Iterator[Tensor]:
    yield from first_epoch
    while True:
        yield from epoch()
