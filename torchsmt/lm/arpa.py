"""The ARPA text format for back-off models."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsmt.errors import InputError
from torchsmt.lm.compilation import NGrams, compile_ngrams
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ngrams import number_sequences
from torchsmt.ops.ragged import Ragged, where
from torchsmt.progress import log
from torchsmt.storage.files import write_lines
from torchsmt.text.escapes import MARKER, breaks_arpa, escape, unescape
from torchsmt.text.reading import PathLike, display_name, line_error, read_lines
from torchsmt.text.vocabulary import BOS, EOS, RESERVED, UNKNOWN, Vocabulary

_LN_10 = math.log(10)
_MISSING_UNKNOWN = -100.0  # log10, as in KenLM
_INTERMEDIATE = "iARPA", "qARPA"  # the first lines of files that only look like ARPA
_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
_SECTION = re.compile(r"\\(\d+)-grams:")
_FIELD = re.compile(r"[^ \t]+")  # other white space may be part of a word


def read_arpa(
    path: PathLike, encoding: str | None = None, most_order: int | None = None
) -> tuple[NGramModel, Vocabulary]:
    """Returns the model in an ARPA file, and the vocabulary that its word ids refer to.

    N-grams that are longer than `most_order` are left out.
    """
    reader = _Reader(path)
    for number, line in enumerate(read_lines(path, encoding), 1):
        try:
            reader.read(line.strip(" \t"))
        except ValueError as error:
            raise line_error(path, number, str(error)) from None
    return reader.finish(most_order), reader.vocabulary


class _Reader:
    """Takes an ARPA file line by line. What is wrong with a line is raised as a `ValueError`."""

    def __init__(self, path: PathLike) -> None:
        self.name = display_name(path)
        self.vocabulary = Vocabulary()
        self.spelling_to_id = {word: i for i, word in enumerate(RESERVED)}
        self.words_are_escaped = False
        self.started = False
        self.ended = False
        self.declared_counts: dict[int, int] = {}  # by order
        self.section_order = 0  # the length of the n-grams in the current section; 0 in the header
        self.words = array("q")  # those of all n-grams, end to end
        self.lengths = array("q")  # [n-gram]
        self.scores = array("d")  # [n-gram], log10
        self.backoffs = array("d")  # [n-gram], log10

    def read(self, line: str) -> None:
        if not line or self.ended:
            return
        if not self.started:
            if line in _INTERMEDIATE:
                advice = "Convert it with IRSTLM's compile-lm --text=yes."
                raise ValueError(
                    f"this is IRSTLM's {line} format, whose numbers are not ARPA's. {advice}"
                )
            self.words_are_escaped |= line == MARKER
            self.started = line == "\\data\\"
            return
        if line == "\\end\\":
            self.ended = True
            return
        section = _SECTION.fullmatch(line) if line[0] == "\\" else None
        if section:
            self._start_section(int(section[1]))
        elif self.section_order:
            self._read_ngram(_FIELD.findall(line))
        else:
            self._read_declared_count(line)

    def _read_declared_count(self, line: str) -> None:
        """Reads a line of the header, such as `ngram 2=1500`. The orders must count up from 1."""
        order = len(self.declared_counts) + 1
        declaration = _COUNT.fullmatch(line)
        if not declaration or int(declaration[1]) != order:
            raise ValueError(f"expected 'ngram {order}=COUNT' or '\\1-grams:'.")
        self.declared_counts[order] = int(declaration[2])

    def _start_section(self, order: int) -> None:
        if order not in self.declared_counts:
            raise ValueError(f"the header declares no {order}-grams.")
        self.section_order = order

    def _read_ngram(self, fields: list[str]) -> None:
        """Reads a log probability, the words of an n-gram, and maybe a back-off weight."""
        length = self.section_order
        spellings = fields[1 : length + 1]
        numbers = fields[:1] + fields[length + 1 :]
        try:
            score, *backoffs = map(float, numbers)
            backoff = sum(backoffs)  # 0 if there is none
            has_right_fields = len(spellings) == length and len(backoffs) <= 1
            is_valid = has_right_fields and score + backoff < math.inf  # which NaN is not
        except ValueError:
            is_valid = False
        if not is_valid:
            raise ValueError(f"expected a log probability, {length} words and maybe a back-off.")
        if length == 1 and spellings[0] not in self.spelling_to_id:
            self._add_word(spellings[0])
        try:
            self.words.extend([self.spelling_to_id[spelling] for spelling in spellings])
        except KeyError as error:
            raise ValueError(f"the word {error} is not among the 1-grams.") from None
        self._add_scores(length, score, backoff)

    def _add_word(self, spelling: str) -> None:
        word = unescape(spelling) if self.words_are_escaped else spelling
        is_unknown = word == "<UNK>" and UNKNOWN not in self.words  # KenLM takes either case
        self.spelling_to_id[spelling] = UNKNOWN if is_unknown else self.vocabulary.add(word)

    def _add_scores(self, length: int, score: float, backoff: float) -> None:
        """Completes the n-gram whose words were added last."""
        self.lengths.append(length)
        self.scores.append(max(score, _MISSING_UNKNOWN))
        self.backoffs.append(max(backoff, _MISSING_UNKNOWN))

    def _check_complete(self) -> None:
        if not self.started:
            raise InputError(f"{self.name} is not an ARPA file: it has no \\data\\ line.")
        if not self.ended or not self.declared_counts:
            raise InputError(f"{self.name} is cut short: it has no n-grams or no \\end\\ line.")
        listed_counts = Counter(self.lengths)
        for order, declared in self.declared_counts.items():
            listed = listed_counts[order]
            if listed != declared:
                raise InputError(
                    f"{self.name} declares {declared:,} {order}-grams but lists {listed:,}."
                )

    def _add_missing_reserved_words(self) -> None:
        unigrams = set(self.words[: self.declared_counts[1]])
        for word in (UNKNOWN, BOS, EOS):
            if word not in unigrams:
                log.warning(
                    "%s has no %s: giving it log probability -100.", self.name, RESERVED[word]
                )
                self.words.append(word)
                self._add_scores(1, _MISSING_UNKNOWN, 0.0)

    def finish(self, most_order: int | None) -> NGramModel:
        """Returns the model, once every line has been read."""
        self._check_complete()
        self._add_missing_reserved_words()
        words = torch.from_numpy(np.array(self.words))
        lengths = torch.from_numpy(np.array(self.lengths))
        log10_scores = torch.from_numpy(np.array(self.scores))
        log10_backoffs = torch.from_numpy(np.array(self.backoffs))
        order = min(len(self.declared_counts), most_order or len(self.declared_counts))
        kept = where(lengths <= order)
        trie, ngram_to_node = number_sequences(Ragged.from_lengths(words, lengths).select(kept))
        score = torch.full((len(trie),), math.nan, dtype=torch.float64)  # [node]
        backoff = torch.zeros_like(score)
        # Through NumPy, where the last of any repeated n-grams reliably wins.
        score.numpy()[ngram_to_node] = log10_scores[kept] * _LN_10
        backoff.numpy()[ngram_to_node] = log10_backoffs[kept] * _LN_10
        return compile_ngrams(NGrams(trie, score, backoff, order))


def write_arpa(
    path: Path, model: NGramModel, vocabulary: Vocabulary, always_escape: bool = False
) -> None:
    write_lines(path, arpa_lines(model, vocabulary, always_escape))


def arpa_lines(
    model: NGramModel, vocabulary: Vocabulary, always_escape: bool = False
) -> Iterator[str]:
    """Yields the lines of the model's ARPA file.

    Words are escaped only if one of them would be misread, and then a comment says so.
    """
    spellings = list(vocabulary)
    if always_escape or any(map(breaks_arpa, spellings)):
        spellings = [escape(word) for word in spellings]
        yield MARKER
    spellings = [*RESERVED, *spellings]
    words, score, backoff = model.list_ngrams()
    counts = words.lengths.bincount(minlength=model.order + 1).tolist()
    orders = range(1, model.order + 1)
    yield "\\data\\"
    for order in orders:
        yield f"ngram {order}={counts[order]}"
    for order in orders:
        yield f"\n\\{order}-grams:"
        section_rows = where(words.lengths == order)
        for rows in section_rows.split(100_000):
            yield from _ngram_lines(words.select(rows), score[rows], backoff[rows], spellings)
    yield "\n\\end\\"


def _ngram_lines(
    ngrams: Ragged, scores: Tensor, backoffs: Tensor, spellings: list[str]
) -> Iterator[str]:
    """Yields a line for each n-gram. A back-off weight that is NaN is left out."""
    log10_scores = (scores / _LN_10).tolist()
    log10_backoffs = (backoffs / _LN_10).tolist()
    for ngram, score, backoff in zip(ngrams.tolist(), log10_scores, log10_backoffs, strict=True):
        text = " ".join([spellings[word] for word in ngram])
        line = f"{score:.7g}\t{text}"
        yield line if math.isnan(backoff) else f"{line}\t{backoff:.7g}"
