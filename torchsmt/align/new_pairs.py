"""Links sentence pairs that training has not seen.

The model is the aligner's HMM in both directions, estimated once more from the links of a corpus.
So it is small, and can be made from anyone's links. A pair's links do not depend on its batch.
"""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.align.links import Link, Linked, linked_tokens
from torchsmt.align.posteriors import JUMPS, MAX_JUMP
from torchsmt.align.settings import AlignSettings
from torchsmt.align.spelling import stem_of
from torchsmt.align.symmetrize import symmetrize
from torchsmt.ops.backend import without_kernels
from torchsmt.ops.hashing import pair_key, split_key, summed_counts
from torchsmt.ops.ragged import Ragged, length_batches
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import BOS, RESERVED, UNKNOWN, Vocabulary

LINK_MODEL = "aligner"  # its part in a model directory
MAX_LINKED_TOKENS = 400  # a pair with a longer side gets no links

Tokens = Sequence[str]

_STEM_PRIOR = 1.0  # occurrences for which a stem's translations follow the unigram model
_UNSEEN = 0.5  # the count of a word or a stem that the corpus lacks
_NOVELTY = 2.0  # how readily any word is given a rare translation that it has never had
_LEAST_NULL = 0.02  # of a word's occurrences, that count as unlinked
_COGNATE = 1.0  # links that two words are given for having one stem
_BATCH_CELLS = 300_000
_FEW_CELLS = 100_000  # that plain Python merges sooner than a kernel loads


class _Counts(NamedTuple):
    """A sparse table."""

    keys: Tensor  # ascending
    counts: Tensor

    def of(self, first: Tensor, second: Tensor) -> Tensor:
        keys = pair_key(*torch.broadcast_tensors(first, second))
        if not len(self.keys):
            return torch.zeros(keys.shape)
        slot = torch.searchsorted(self.keys, keys).clamp(max=len(self.keys) - 1)
        return self.counts[slot] * (self.keys[slot] == keys)


class _Side(NamedTuple):
    """One side of a batch. All but `lengths` are [pair, position]."""

    lengths: Tensor
    words: Tensor
    stems: Tensor
    spelled_stems: Tensor  # equal in both languages if they are spelled alike


def learn_link_model(
    shards: Iterable[Linked], vocabularies: tuple[Vocabulary, Vocabulary], settings: AlignSettings
) -> Bundle:
    """Return what `LinkModel` is made from."""
    sizes = list(map(len, vocabularies))
    occurrences = [torch.zeros(size) for size in sizes]
    unlinked = [torch.zeros(size) for size in sizes]
    nothing = torch.zeros(0, dtype=torch.long)
    pairs = _Counts(nothing, nothing)
    jumps = [pairs, pairs]
    for shard in shards:
        texts = [text.with_values(text.values.long()) for text in shard[:2]]
        tokens = linked_tokens(*shard)
        pairs = _with(pairs, pair_key(texts[0].values[tokens[0]], texts[1].values[tokens[1]]))
        for side, text in enumerate(texts):
            is_unlinked = tokens[side].bincount(minlength=len(text.values)) == 0
            occurrences[side] += text.values.bincount(minlength=sizes[side])
            unlinked[side] += text.values[is_unlinked].bincount(minlength=sizes[side])
            jumps[side] = _with(jumps[side], _jumps(text, tokens[side], tokens[1 - side]))

    sides = {}
    pair_to_stems = []
    for side, (vocabulary, words) in enumerate(
        zip(vocabularies, split_key(pairs.keys), strict=True)
    ):
        stems = Vocabulary()
        spellings = (stem_of(word, settings.stem_letters) for word in vocabulary)
        word_to_stem = torch.tensor([UNKNOWN] * len(RESERVED) + list(map(stems.add, spellings)))
        pair_to_stems.append(word_to_stem[words])
        links = segment_sum(pairs.counts.float(), words, sizes[side])
        by_word = torch.stack([occurrences[side], links], dim=1)
        sides[f"side{side}"] = Bundle.of(
            words=vocabulary.to_tensor(),
            stems=stems.to_tensor(),
            by_word=by_word,  # occurrences and links
            by_stem=segment_sum(by_word, word_to_stem, len(stems)),
            unlinked=unlinked[side],
            jump_keys=jumps[side].keys,
            jump_counts=jumps[side].counts.float(),
        )
    stem_keys, stem_counts = summed_counts([(pair_key(*pair_to_stems), pairs.counts)])
    return Bundle.of(
        **sides,
        pair_keys=pairs.keys,
        pair_counts=pairs.counts.float(),
        stem_keys=stem_keys,
        stem_counts=stem_counts.float(),
        settings=vars(settings),
    )


def _with(table: _Counts, events: Tensor) -> _Counts:
    return _Counts(*summed_counts([table, (events, torch.ones_like(events))]))


def _jumps(given: Ragged, link_to_given: Tensor, link_to_other: Tensor) -> Tensor:
    """Return the key of each jump between the first links of two linked words of the other side.

    It holds the given word that the jump leaves, or `BOS`, and the jump's column.
    """
    other, token = split_key(pair_key(link_to_other, link_to_given).unique())
    is_first = torch.ones_like(other, dtype=torch.bool)
    is_first[1:] = other[1:] != other[:-1]
    token = token[is_first]
    previous = token.roll(1)
    opens = given.value_to_row[token] != given.value_to_row[previous]
    opens[:1] = True
    distance = given.value_to_column[token] - given.value_to_column[previous].masked_fill(opens, -1)
    column = distance.clamp(-MAX_JUMP, MAX_JUMP) + MAX_JUMP
    return pair_key(given.values[previous].masked_fill(opens, BOS), column)


class _Language:
    """What the model knows of one side."""

    def __init__(self, bundle: Bundle, settings: AlignSettings) -> None:
        self.words = Vocabulary.from_tensor(bundle["words"])
        self.stems = Vocabulary.from_tensor(bundle["stems"])
        self.settings = settings
        self.occurrences, self.links = bundle["by_word"].unbind(1)  # [word]
        self.stem_occurrences, self.stem_links = bundle["by_stem"].unbind(1)  # [stem]
        self.total = self.occurrences.sum() + 1
        unlinked = bundle["unlinked"] + _LEAST_NULL * self.occurrences.clamp(min=1)
        self.null_emission = unlinked / (unlinked.sum() + 1)  # [word]
        self.jumps = _Counts(bundle["jump_keys"], bundle["jump_counts"])
        one_step = 1 / (2.0 + (torch.arange(JUMPS) - MAX_JUMP - 1).abs()).square()
        shared = segment_sum(self.jumps.counts, split_key(self.jumps.keys)[1], JUMPS) + one_step
        self.shared_jumps = shared / shared.sum()

    def encode(self, sentences: Sequence[Tokens], spellings: Vocabulary) -> _Side:
        """The stems join `spellings`, which both languages share."""
        stems = [[stem_of(word, self.settings.stem_letters) for word in s] for s in sentences]
        words = self.words.encode(sentences)
        return _Side(
            words.lengths,
            words.padded(UNKNOWN),
            self.stems.encode(stems).padded(UNKNOWN),
            Ragged.from_lists([*map(spellings.add, row)] for row in stems).padded(UNKNOWN),
        )

    def transitions(self, side: _Side) -> Tensor:
        """Return [pair, from, to]. The first `from` is before the sentence."""
        count, width = side.words.shape
        leaving = torch.cat([torch.full((count, 1), BOS), side.words], dim=1)  # [pair, from]
        weights = self.jumps.of(leaving[:, :, None], torch.arange(JUMPS))
        weights = weights + self.settings.jump_weight * self.shared_jumps
        distance = torch.arange(width) - torch.arange(-1, width)[:, None]  # [from, to]
        column = (distance.clamp(-MAX_JUMP, MAX_JUMP) + MAX_JUMP).expand(count, -1, -1)
        exists = (torch.arange(width) < side.lengths[:, None, None]).float().expand_as(column)
        sharers = torch.zeros_like(weights).scatter_add(2, column, exists)  # of each weight
        table = exists * (weights / sharers.clamp(min=1)).gather(2, column)
        return table / table.sum(2, keepdim=True)


def link_posteriors(emission: Tensor, null_emission: Tensor, transition: Tensor) -> Tensor:
    """Return the posterior of each link, as the gradient of the forward algorithm's log total.

    `emission` and the result are [pair, other position, given position], and `null_emission` is
    [pair, other position]. Both hold their priors. The null word keeps the last position.
    """
    with torch.enable_grad():
        emission = emission.detach().requires_grad_()
        forward = torch.zeros_like(transition[:, :, 0])  # [pair, from]
        forward[:, 0] = 1
        log_total = torch.zeros(())
        for by_link, by_null in zip(emission.unbind(1), null_emission.unbind(1), strict=True):
            linked = (forward[:, None] @ transition)[:, 0] * by_link
            forward = torch.nn.functional.pad(linked, (1, 0)) + forward * by_null[:, None]
            total = forward.sum(1, keepdim=True)
            forward = forward / total
            log_total = log_total + total.log().sum()
        (gradient,) = torch.autograd.grad(log_total, emission)
    return gradient * emission.detach()


class LinkModel:
    def __init__(self, bundle: Bundle) -> None:
        self.settings = AlignSettings(**bundle["settings"])
        self._languages = [_Language(bundle.part(f"side{s}"), self.settings) for s in (0, 1)]
        self._pairs = _Counts(bundle["pair_keys"], bundle["pair_counts"])
        self._stem_pairs = _Counts(bundle["stem_keys"], bundle["stem_counts"])

    def counts(self, side: int, words: Tokens) -> list[float]:
        """Return how often the corpus has each of these words, on side 0 or 1."""
        language = self._languages[side]
        return list(language.occurrences[language.words.look_up(words)].tolist())

    def link(self, pairs: Sequence[tuple[Tokens, Tokens]]) -> list[list[Link]]:
        """Return the sorted (source, target) links of each pair."""
        links: list[list[Link]] = [[] for _ in pairs]
        sizes = [sorted(map(len, pair)) for pair in pairs]
        fit = [row for row, size in enumerate(sizes) if size[0] and size[1] <= MAX_LINKED_TOKENS]
        cells = [sizes[row][1] ** 2 for row in fit]
        with without_kernels() if sum(cells) <= _FEW_CELLS else nullcontext():
            for batch in length_batches(cells, _BATCH_CELLS):
                rows = [fit[place] for place in batch]
                found = self._link_batch([pairs[row] for row in rows]).tolist()
                for row, of_pair in zip(rows, found, strict=True):
                    links[row] = [(source, target) for source, target in of_pair]
        return links

    def _link_batch(self, pairs: Sequence[tuple[Tokens, Tokens]]) -> Ragged:
        spellings = Vocabulary()
        source, target = (
            language.encode([pair[side] for pair in pairs], spellings)
            for side, language in enumerate(self._languages)
        )
        # All three are [pair, source position, target position].
        counts = self._pairs.of(source.words[:, :, None], target.words[:, None])
        stem_counts = self._stem_pairs.of(source.stems[:, :, None], target.stems[:, None])
        are_cognates = source.spelled_stems[:, :, None] == target.spelled_stems[:, None]
        counts = counts + _COGNATE * self.settings.cognate_weight * are_cognates

        forward = self._posteriors(0, source, target, counts.mT, stem_counts.mT)
        backward = self._posteriors(1, target, source, counts, stem_counts)
        mean = (forward + backward.mT) / 2  # [pair, target position, source position]
        return symmetrize(
            self._best_links(mean, target.lengths),
            self._best_links(mean.mT, source.lengths),
            self.settings.symmetrization,
        )

    def _posteriors(
        self, side: int, given: _Side, other: _Side, counts: Tensor, stem_counts: Tensor
    ) -> Tensor:
        """The counts and the result are [pair, other position, given position]."""
        ours = self._languages[side]
        theirs = self._languages[1 - side]
        stem_occurrences = theirs.stem_occurrences[other.stems] + _UNSEEN
        share_of_stem = (theirs.occurrences[other.words] + _UNSEEN) / stem_occurrences
        stem_counts = stem_counts + _STEM_PRIOR * stem_occurrences[:, :, None] / theirs.total
        prior = stem_counts / (ours.stem_links[given.stems][:, None] + _STEM_PRIOR)
        prior = prior * share_of_stem[:, :, None]
        weight = self.settings.stem_weight
        emission = (counts + weight * prior) / (ours.links[given.words][:, None] + weight)
        unigram = (theirs.occurrences[other.words] + _UNSEEN) / theirs.total
        novelty = _NOVELTY * _UNSEEN / (theirs.occurrences[other.words] + _UNSEEN).sqrt()
        emission = emission + (novelty * unigram)[:, :, None]

        null = self.settings.null_probability
        is_padding = torch.arange(other.words.shape[1]) >= other.lengths[:, None]
        emission = ((1 - null) * emission).masked_fill(is_padding[:, :, None], 0)
        null_emission = (null * theirs.null_emission[other.words]).masked_fill(is_padding, 1)
        return link_posteriors(emission, null_emission, ours.transitions(given))

    def _best_links(self, posteriors: Tensor, lengths: Tensor) -> Ragged:
        """Return each word's likeliest position on the other side, or -1."""
        posterior, position = posteriors.max(2)
        position = position.masked_fill(posterior < self.settings.threshold, -1)
        exists = torch.arange(position.shape[1]) < lengths[:, None]
        return Ragged.from_lengths(position[exists], lengths)
