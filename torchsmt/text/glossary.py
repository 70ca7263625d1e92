"""Terms whose translation the user dictates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchsmt.errors import InputError
from torchsmt.text.casing import sentence_starts
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import PathLike, line_error, normalize, read_lines

MAX_TERM_TOKENS = 30


@dataclass(frozen=True)
class Term:
    """Source tokens start to end (exclusive) must become `target`."""

    start: int
    end: int
    target: tuple[str, ...]
    text: str = ""  # `target` as the user spelled it


def read_glossary(path: PathLike, encoding: str | None = None) -> dict[str, str]:
    """One term a line: source, a tab, target."""
    entries: dict[str, str] = {}
    for number, line in enumerate(read_lines(path, encoding), 1):
        fields = [" ".join(field.split()) for field in line.rstrip().split("\t")]
        if fields == [""]:
            continue
        if len(fields) != 2 or not all(fields):
            raise line_error(path, number, "expected a term, one tab and its translation.")
        if entries.setdefault(*fields) != fields[1]:
            cause = f"'{fields[0]}' is already translated as '{entries[fields[0]]}'."
            raise line_error(path, number, cause)
    return entries


class Glossary:
    """Matches whole tokens, the longest term first from the left.

    Case must match, but for a capital that only opens the sentence.
    """

    def __init__(
        self, entries: Iterable[tuple[str, str]], source: TextPipeline, target: TextPipeline
    ) -> None:
        self._targets: dict[tuple[str, ...], tuple[tuple[str, ...], str]] = {}
        self._source = source
        for term, translation in entries:
            text = " ".join(normalize(translation).split())
            words = tuple(target.split(text))
            # A term is tokenised in two ways: a final dot stays on "Dr." only inside a line.
            for tokens in source.split(normalize(term)), source.split(normalize(term) + " x")[:-1]:
                if not (words and 0 < len(tokens) <= MAX_TERM_TOKENS):
                    raise InputError(
                        f"The glossary term '{term}' needs a translation, and from 1 to "
                        f"{MAX_TERM_TOKENS} tokens."
                    )
                self._targets[self._key(tokens)] = words, text
        self._longest = max(map(len, self._targets), default=0)

    def find(self, tokens: Sequence[str]) -> tuple[Term, ...]:
        terms = []
        start = 0
        openers = set(sentence_starts(tokens)) if self._source.tokenizer else set()
        while start < len(tokens):
            for end in range(min(start + self._longest, len(tokens)), start, -1):
                key = self._key(tokens[start:end])
                target = self._targets.get(key)
                if target is None and start in openers:
                    target = self._targets.get((key[0][0].lower() + key[0][1:], *key[1:]))
                if target:
                    terms.append(Term(start, end, *target))
                    start = end - 1
                    break
            start += 1
        return tuple(terms)

    def _key(self, tokens: Sequence[str]) -> tuple[str, ...]:
        return tuple(map(str.lower, tokens) if self._source.lowercase else tokens)
