"""The ARPA text format for back-off models."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchsmt.errors import InputError
from torchsmt.lm.model import NGramModel, NGrams
from torchsmt.ops.ngrams import number_sequences
from torchsmt.ops.ragged import offsets_of
from torchsmt.progress import log
from torchsmt.storage.files import write_lines
from torchsmt.text.escapes import MARKER, breaks_arpa, escape, unescape
from torchsmt.text.reading import PathLike, display_name, line_error, read_lines
from torchsmt.text.vocabulary import BOS, EOS, RESERVED, UNKNOWN, Vocabulary

_LN_10 = math.log(10)
_MISSING_UNKNOWN = -100.0  # log10, as in KenLM
_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
_SECTION = re.compile(r"\\(\d+)-grams:")
_FIELD = re.compile(r"[^ \t]+")  # other white space may be part of a word


def read_arpa(path: PathLike, encoding: str | None = None) -> tuple[NGramModel, Vocabulary]:
    reader = _Reader(path)
    for number, line in enumerate(read_lines(path, encoding), 1):
        try:
            reader.read(line.strip(" \t"))
        except ValueError as error:
            raise line_error(path, number, str(error)) from None
    return reader.finish(), reader.vocabulary


class _Reader:
    def __init__(self, path: PathLike) -> None:
        self.name = display_name(path)
        self.vocabulary = Vocabulary()
        self.ids = {word: i for i, word in enumerate(RESERVED)}
        self.escaped = self.started = self.ended = False
        self.declared: dict[int, int] = {}
        self.length = 0  # of the n-grams in the current section
        self.words = array("q")
        self.lengths = array("q")
        self.scores = array("d")
        self.backoffs = array("d")

    def read(self, line: str) -> None:
        if not line or self.ended:
            return
        if not self.started:
            self.escaped |= line == MARKER
            self.started = line == "\\data\\"
        elif line == "\\end\\":
            self.ended = True
        elif line[0] == "\\" and (section := _SECTION.fullmatch(line)):
            self.length = int(section[1])
            if self.length not in self.declared:
                raise ValueError(f"the header declares no {self.length}-grams.")
        elif self.length:
            self._read_ngram(_FIELD.findall(line))
        elif (count := _COUNT.fullmatch(line)) and int(count[1]) == len(self.declared) + 1:
            self.declared[int(count[1])] = int(count[2])
        else:
            raise ValueError(f"expected 'ngram {len(self.declared) + 1}=COUNT' or '\\1-grams:'.")

    def _read_ngram(self, fields: list[str]) -> None:
        length = self.length
        try:
            score, *backoff = map(float, fields[:1] + fields[length + 1 :])
            valid = len(fields) > length and len(backoff) <= 1 and score + sum(backoff) < math.inf
        except ValueError:
            valid = False
        if not valid:
            raise ValueError(f"expected a log probability, {length} words and maybe a back-off.")
        if length == 1 and fields[1] not in self.ids:
            word = unescape(fields[1]) if self.escaped else fields[1]
            is_unknown = word == "<UNK>" and UNKNOWN not in self.words  # KenLM takes either case
            self.ids[fields[1]] = UNKNOWN if is_unknown else self.vocabulary.add(word)
        try:
            self.words.extend([self.ids[word] for word in fields[1 : length + 1]])
        except KeyError as error:
            raise ValueError(f"the word {error} is not among the 1-grams.") from None
        self._add(length, score, sum(backoff))

    def _add(self, length: int, score: float, backoff: float) -> None:
        self.lengths.append(length)
        self.scores.append(max(score, _MISSING_UNKNOWN))
        self.backoffs.append(max(backoff, _MISSING_UNKNOWN))

    def _check(self) -> None:
        if not self.started:
            raise InputError(f"{self.name} is not an ARPA file: it has no \\data\\ line.")
        if not self.ended or not self.declared:
            raise InputError(f"{self.name} is cut short: it has no n-grams or no \\end\\ line.")
        found = Counter(self.lengths)
        for length, count in self.declared.items():
            if found[length] != count:
                raise InputError(
                    f"{self.name} declares {count:,} {length}-grams but lists {found[length]:,}."
                )

    def finish(self) -> NGramModel:
        self._check()
        unigrams = set(self.words[: self.declared[1]])
        for word in (UNKNOWN, BOS, EOS):
            if word not in unigrams:
                log.warning(
                    "%s has no %s: giving it log probability -100.", self.name, RESERVED[word]
                )
                self.words.append(word)
                self._add(1, _MISSING_UNKNOWN, 0.0)
        words, lengths, scores, backoffs = (
            torch.from_numpy(np.array(column))
            for column in (self.words, self.lengths, self.scores, self.backoffs)
        )
        trie, node = number_sequences(words, offsets_of(lengths)[:-1], lengths)
        score = torch.full((len(trie),), math.nan, dtype=torch.float64)
        backoff = torch.zeros_like(score)
        # Through NumPy, where the last of any repeated n-grams reliably wins.
        score.numpy()[node] = scores * _LN_10
        backoff.numpy()[node] = backoffs * _LN_10
        return NGramModel.from_ngrams(NGrams(trie, score, backoff, len(self.declared)))


def write_arpa(
    path: Path, model: NGramModel, vocabulary: Vocabulary, always_escape: bool = False
) -> None:
    write_lines(path, arpa_lines(model, vocabulary, always_escape))


def arpa_lines(
    model: NGramModel, vocabulary: Vocabulary, always_escape: bool = False
) -> Iterator[str]:
    """Words are escaped only if one of them would be misread, and then a comment says so."""
    spellings = list(vocabulary)
    if always_escape or any(map(breaks_arpa, spellings)):
        spellings = [escape(word) for word in spellings]
        yield MARKER
    spellings = [*RESERVED, *spellings]
    words, score, backoff = model.list_ngrams()
    counts = words.lengths.bincount(minlength=model.order + 1).tolist()
    yield "\\data\\"
    yield from (f"ngram {n}={counts[n]}" for n in range(1, model.order + 1))
    for length in range(1, model.order + 1):
        yield f"\n\\{length}-grams:"
        for rows in (words.lengths == length).nonzero().squeeze(1).split(100_000):
            columns = words.select(rows), score[rows] / _LN_10, backoff[rows] / _LN_10
            for ngram, value, weight in zip(*(c.tolist() for c in columns), strict=True):
                line = f"{value:.7g}\t{' '.join([spellings[word] for word in ngram])}"
                yield line if math.isnan(weight) else f"{line}\t{weight:.7g}"
    yield "\n\\end\\"
