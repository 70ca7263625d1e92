"""Rewards words that are spelled like the usual translations of the source words.

In an inflected language a rule's word is one of many forms, each of them rare. Their character
n-grams are not: "vidas" and "vidis" vote for each other through "vid". So the feature counts how
many of a word's n-grams the source is expected to give, by the links of training.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsmt.align.links import linked_tokens
from torchsmt.features.contract import BundledFeature, Edges, LocalFeature
from torchsmt.ops.hashing import KeyIndex, distinct_rows, mix, pair_key, split_key
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import Vocabulary

_ORDER = 6
_SHORT = 3  # letters, up to which an n-gram counts in the first of two outputs
_STEM_LETTERS = 5
_STEM_WEIGHT = 2.0  # occurrences of a word for which its stem counts
_LEAST_SHARE = 0.003  # of a cue's occurrences, below which an n-gram is not stored
_DIGEST_BITS = 30


def _stem(word: str) -> str:
    """Tokens have no spaces, so a space tells a stem from a word."""
    return word.lower()[:_STEM_LETTERS] + " "


def _ngrams_of(words: Sequence[str], device: torch.device) -> Ragged:
    """Return each word's distinct n-grams, as digests whose lowest bit says that they are long."""
    letters = Ragged.from_lists(([*map(ord, word.lower())] for word in words), device)
    letter_to_word = letters.value_to_row
    start = positions(letters.values)
    digest = torch.zeros_like(start)
    keys = []
    for length in range(1, _ORDER + 1):
        fits = where(start + length <= letters.offsets[1:][letter_to_word[start]])
        start = start[fits]
        digest = mix(digest[fits], letters.values[start + length - 1], length)
        ngram = 2 * ((digest >> 32) & ((1 << _DIGEST_BITS) - 1)) + (length > _SHORT)
        keys.append(pair_key(letter_to_word[start], ngram))
    word, ngram = split_key(torch.cat(keys).unique())
    return Ragged.from_rows(ngram, word, len(words))


class _Expected(NamedTuple):
    """How often each *owner*, a source token or a sentence, is expected to give each n-gram."""

    index: KeyIndex  # of (owner, n-gram)
    counts: Tensor  # [slot + 1], at most 1; the last is the 0 of all other n-grams

    @staticmethod
    def of(owner: Tensor, ngram: Tensor, share: Tensor) -> "_Expected":
        keys, entry_to_key = pair_key(owner, ngram).unique(return_inverse=True)
        counts = segment_sum(share, entry_to_key, len(keys)).clamp(max=1)
        index, slot_to_key = KeyIndex.build(keys)
        return _Expected(index, torch.cat([counts[slot_to_key], counts.new_zeros(1)]))

    def matches(self, owner: Tensor, word: Tensor, ngrams: Ragged) -> Tensor:
        """Return [row, 2]: the expected matches of each word's short n-grams and long ones."""
        query_to_row, row_to_query = distinct_rows([owner, word])
        asked = ngrams.select(word[query_to_row])
        query = asked.value_to_row
        counts = self.counts[self.index(pair_key(owner[query_to_row][query], asked.values))]
        sums = segment_sum(counts, 2 * query + (asked.values & 1), 2 * len(asked))
        return sums.view(-1, 2)[row_to_query]


class CharacterLexicon(BundledFeature, LocalFeature):
    """A *cue* is a source word or its stem. Its row has n-grams, and the share of the cue's
    occurrences whose translation has each."""

    meaning = "likeness in spelling to the usual translations"
    outputs = {
        "short_in_sentence": 0.0,
        "long_in_sentence": 0.03,
        "short_by_link": 0.03,
        "long_by_link": 0.05,
        "letters": 0.0,
    }
    ngrams: Tensor
    shares: Tensor
    offsets: Tensor
    stem_shares: Tensor  # [cue]: how far a word relies on its stem

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self.cues = Vocabulary.from_tensor(bundle["cues"])
        for name in "ngrams", "shares", "offsets", "stem_shares":
            self.register_buffer(name, bundle[name], persistent=False)

    @classmethod
    def learn(
        cls,
        texts: tuple[Ragged, Ragged],
        vocabularies: tuple[Vocabulary, Vocabulary],
        links: Ragged,
    ) -> Self:
        """Return the feature for a word-aligned corpus."""
        source, target = texts
        cues = Vocabulary(vocabularies[0])
        word_count = len(cues)
        word_to_stem = torch.tensor([cues.add(_stem(word)) for word in vocabularies[0].words])
        words = source.values.long()
        occurrences = torch.cat([words, word_to_stem[words]]).bincount(minlength=len(cues))

        # A target token shares one count among the source tokens that it is linked to.
        source_token, target_token = linked_tokens(source, target, links)
        weight = 1 / target_token.bincount()[target_token]
        cue = torch.cat([words[source_token], word_to_stem[words[source_token]]])
        translation = target.values[target_token].long().repeat(2)
        pairs, link_to_pair = pair_key(cue, translation).unique(return_inverse=True)
        pair_counts = segment_sum(weight.repeat(2), link_to_pair, len(pairs))

        cue, translation = split_key(pairs)
        ngrams = _ngrams_of(vocabularies[1].words, cue.device).select(translation)
        keys = pair_key(cue[ngrams.value_to_row], ngrams.values)
        keys, entry_to_key = keys.unique(return_inverse=True)
        counts = segment_sum(pair_counts[ngrams.value_to_row], entry_to_key, len(keys))
        cue, ngram = split_key(keys)
        shares = counts / (occurrences[cue] + torch.where(cue < word_count, _STEM_WEIGHT, 1.0))
        kept = where(shares >= _LEAST_SHARE)
        table = Ragged.from_rows(ngram[kept].int(), cue[kept], len(cues))
        bundle = Bundle.of(
            cues=cues.to_tensor(),
            ngrams=table.values,
            shares=shares[kept],
            offsets=table.offsets,
            stem_shares=_STEM_WEIGHT / (occurrences + _STEM_WEIGHT),
        )
        return cls(bundle)

    def forward(self, edges: Edges) -> Tensor:
        text, by_sentence, by_token = edges.once(self, lambda: self._expectations(edges))
        target = edges.target
        distinct_words, word = target.values.unique(return_inverse=True)
        spellings = edges.vocabulary.spell_all(distinct_words.tolist())
        ngrams = _ngrams_of(spellings, word.device)
        letters = self.stem_shares.new_tensor([len(spelling) for spelling in spellings])[word]

        sentence = edges["sentence"][target.value_to_row]  # [target word]
        link_to_source, link_to_word = edges.linked()
        token = text.offsets[sentence[link_to_word]] + edges["source"].values[link_to_source]
        by_link = by_token.matches(token, word[link_to_word], ngrams)
        by_word = [
            by_sentence.matches(sentence, word, ngrams),
            segment_sum(by_link, link_to_word, len(word)),
            letters[:, None],
        ]
        return segment_sum(torch.cat(by_word, dim=1), target.value_to_row, len(edges))

    def _expectations(self, edges: Edges) -> tuple[Ragged, _Expected, _Expected]:
        """Return the batch's sentences as cues, and what each of them and each token expects."""
        device = self.offsets.device
        text = self.cues.encode((s.tokens for s in edges.sentences), device)
        stems = self.cues.encode(([*map(_stem, s.tokens)] for s in edges.sentences), device)
        cue = torch.cat([text.values, stems.values])
        stem_share = self.stem_shares[text.values]
        weight = torch.cat([torch.ones_like(stem_share), stem_share])

        ngrams = Ragged(self.ngrams, self.offsets).select(cue)
        shares = Ragged(self.shares, self.offsets).select(cue).values
        share = shares * weight[ngrams.value_to_row]
        token = positions(text.values).repeat(2)[ngrams.value_to_row]
        ngram = ngrams.values.long()
        by_sentence = _Expected.of(text.value_to_row[token], ngram, share)
        return text, by_sentence, _Expected.of(token, ngram, share)
