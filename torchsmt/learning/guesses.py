"""The stage that learns to guess at unknown words. It works on whole words, whatever pieces the
systems see."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.corpus.encoded import Corpus
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact
from torchsmt.learning.text import TrainingText
from torchsmt.ops.hashing import summed_counts
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.storage.files import Bundle
from torchsmt.text.scripts import is_letters, script_of
from torchsmt.text.transliteration import learn_units
from torchsmt.text.vocabulary import Vocabulary

_TRANSLATIONS = 2  # that are kept for a word
_ID_BITS = 21  # a source word and two target words make one 64-bit key
_RARE = 2  # occurrences of the words that stand in for unknown ones
_MINED_PAIRS = 1200  # that transliteration is learned from, at most
_SYLLABARY = 70  # letters, from which on two of them make an affix


class _Entry(NamedTuple):
    """A source word with its best translation."""

    source: str
    target: str
    occurrences: int


def learn_guesser(data: TrainingText, links: Artifact) -> Artifact:
    """The bundle of a `Guesser`."""

    def compute(scratch: Scratch) -> Bundle:
        words = data.whole_words
        size = len(words.source_vocabulary)
        stands_alone = torch.zeros(size, dtype=torch.bool)

        def counted() -> Iterator[tuple[Tensor, Tensor]]:
            for rows in scratch.shards(words.source.lengths):
                keys, alone = _translations(data.word_links(links, rows))
                stands_alone[alone] = True
                yield keys.unique(return_counts=True)

        keys, counts = summed_counts(counted())
        word_counts = words.source.values.bincount(minlength=size)
        source = keys >> 2 * _ID_BITS
        # The added one makes a single sighting worth less than many.
        scores = (counts / (segment_sum(counts, source, size)[source] + 1)).log()
        best = segment_top_k(scores, source, size, _TRANSLATIONS)
        targets = torch.stack([keys[best] >> _ID_BITS, keys[best]], dim=1) & (1 << _ID_BITS) - 1
        offsets = Ragged.from_rows(best, source[best], size).offsets
        return Bundle.of(
            source_words=words.source_vocabulary.to_tensor(),
            target_words=words.target_vocabulary.to_tensor(),
            counts=word_counts.int(),
            stands_alone=stands_alone,
            offsets=offsets.int(),
            targets=targets.int(),
            scores=scores[best],
            **_habits(words, _entries(words, word_counts, offsets, targets)),
        )

    return data.stages.sharded("guesser", [data.text, links], compute)


def _translations(pairs: Linked) -> tuple[Tensor, Tensor]:
    """A key for each source token that is linked to one target word or two neighbours; and the
    words of those tokens whose target words have no other link."""
    source, target = linked_tokens(*pairs)
    size = len(pairs.source.values)
    first = source.new_full((size,), len(pairs.target.values)).scatter_reduce(
        0, source, target, "amin"
    )
    last = source.new_full((size,), -1).scatter_reduce(0, source, target, "amax")
    tokens = where((last >= first) & (last - first <= 1))
    first = first[tokens]
    last = last[tokens]
    ids = torch.stack(
        [
            pairs.source.values[tokens],
            pairs.target.values[first],
            pairs.target.values[last] * (last > first),
        ]
    ).long()
    keys = (ids[0] << 2 * _ID_BITS) | (ids[1] << _ID_BITS) | ids[2]
    links_to = target.bincount(minlength=len(pairs.target.values))
    is_alone = links_to[first] + links_to[last] * (last > first) == last - first + 1
    return keys[(ids < 1 << _ID_BITS).all(0)], ids[0, is_alone]


def _entries(words: Corpus, counts: Tensor, offsets: Tensor, targets: Tensor) -> list[_Entry]:
    """The words of letters whose best translation is one word."""
    source = where(offsets.diff() > 0)
    best = targets[offsets[source]]
    rows = torch.stack([source, best[:, 0], counts[source]], dim=1)[best[:, 1] == 0].tolist()
    entries = (
        _Entry(words.source_vocabulary.words[word], words.target_vocabulary.words[other], count)
        for word, other, count in rows
    )
    return [entry for entry in entries if is_letters(entry.source) and is_letters(entry.target)]


def _habits(words: Corpus, entries: Sequence[_Entry]) -> dict[str, Any]:
    """What the corpus shows of names and scripts."""
    source_script = next(iter(_scripts(words.source, words.source_vocabulary)), "")
    is_foreign = source_script not in _scripts(words.target, words.target_vocabulary)
    rare = [entry for entry in entries if entry.occurrences <= _RARE]
    in_script = [entry for entry in rare if script_of(entry.source) == source_script]
    copied = sum(entry.source == entry.target for entry in in_script)
    letters = {letter for entry in entries for letter in entry.source.lower()}
    mined = _likely_names(entries, source_script) if is_foreign else []
    cases = Counter(_case_of(entry.target) for entry in mined)
    return {
        "foreign_script": source_script if is_foreign else "",
        "copies_foreign_words": copied > 0.05 * len(in_script),
        "capitals_are_names": _capitals_are_names(words, rare),
        "shortest_affix": 2 if len(letters) > _SYLLABARY else 4,
        "units": learn_units([(entry.source.lower(), entry.target.lower()) for entry in mined]),
        "spelled_case": max(["lower", "title", "upper"], key=cases.__getitem__),
    }


def _scripts(text: Ragged, vocabulary: Vocabulary) -> list[str]:
    """The scripts that a twentieth of the words or more are in, commonest first."""
    counts = Counter[str]()
    for word, count in zip(vocabulary.words, text.values.bincount().tolist(), strict=False):
        counts[script_of(word)] += count * is_letters(word)
    return [script for script, count in counts.most_common() if 20 * count > counts.total()]


def _case_of(word: str) -> str:
    return "upper" if word.isupper() else "title" if word[0].isupper() else "lower"


def _capitals_are_names(words: Corpus, rare: Sequence[_Entry]) -> bool:
    """Not in German, whose rare words with a capital are mostly nouns."""
    capitals = [entry for entry in rare if entry.source[0].isupper()]
    as_names = sum(
        entry.target[0].isupper() or entry.source.lower() == entry.target for entry in capitals
    )
    inner = words.source.values[words.source.value_to_column > 0][:100_000].tolist()
    inner_capitals = sum(words.source_vocabulary.words[word][0].isupper() for word in inner)
    if inner_capitals < 0.2 * len(inner):
        return True
    has_lower_case = not all(entry.source.isupper() for entry in capitals)
    return has_lower_case and 2 * as_names > len(capitals)


def _likely_names(entries: Sequence[_Entry], script: str) -> list[_Entry]:
    """The pairs to learn transliteration from: those with a capital, or else the rarest."""
    across = [e for e in entries if script_of(e.source) == script != script_of(e.target)]
    across = [
        e for e in across if min(len(e.source), len(e.target)) > 1 and len(e.source + e.target) < 24
    ]
    names = [e for e in across if "title" in (_case_of(e.source), _case_of(e.target))]
    chosen = names if len(names) >= 50 else sorted(across, key=lambda entry: entry.occurrences)
    return chosen[:_MINED_PAIRS]
