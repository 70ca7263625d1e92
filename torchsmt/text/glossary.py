"""Terms whose translation the user dictates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from torchsmt.errors import InputError
from torchsmt.text.passage import Passage
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import normalize
from torchsmt.text.recasing import Style
from torchsmt.text.scripts import is_word
from torchsmt.text.spans import mask
from torchsmt.text.tokens import fold_typography, tokens_in

MAX_TERM_TOKENS = 30


@dataclass(frozen=True)
class Term:
    """Source tokens start to end (exclusive) must become `target`."""

    start: int
    end: int
    target: tuple[str, ...]
    text: str = ""  # `target` as the user spelled it. A protected span has none


class Glossary:
    """Matches whole tokens, the longest term first from the left.

    Case must match, but for a capital that only opens the sentence, a word in capitals, and a
    sentence that is all in capitals, in title case or in lower case.
    """

    def __init__(
        self, entries: Iterable[tuple[str, str]], source: TextPipeline, target: TextPipeline
    ) -> None:
        self._source = source
        # By a term's tokens in capitals: its tokens as given, and its translation.
        self._terms: dict[tuple[str, ...], dict[tuple[str, ...], Term]] = {}
        for term, translation in entries:
            text = " ".join(normalize(translation).split())
            written = Term(0, 0, tuple(target.split(text)), text)
            # A term is tokenised in two ways: a final dot stays on "Dr." only inside a line.
            for tokens in self._tokens(term), self._tokens(f"x {term} x")[1:-1]:
                if not (written.target and 0 < len(tokens or term.split()) <= MAX_TERM_TOKENS):
                    raise InputError(
                        f"The glossary term '{term}' needs a translation, and from 1 to "
                        f"{MAX_TERM_TOKENS} tokens."
                    )
                self._terms.setdefault(self._capitals(tokens), {})[tokens] = written
        self._longest = max(map(len, self._terms), default=0)

    def find(self, passage: Passage) -> list[Term]:
        if not self._terms:
            return []
        tokens = self._comparable(passage.typed)
        capitals = self._capitals(tokens)
        any_case = self._any_case(passage)
        terms = []
        start = 0
        while start < len(tokens):
            for end in range(min(start + self._longest, len(tokens)), start, -1):
                if term := self._match(tokens, capitals, any_case, start, end):
                    terms.append(replace(term, start=start, end=end))
                    start = end - 1
                    break
            start += 1
        return terms

    def _match(
        self,
        tokens: tuple[str, ...],
        capitals: tuple[str, ...],
        any_case: set[int],
        start: int,
        end: int,
    ) -> Term | None:
        spellings = self._terms.get(capitals[start:end], {})
        if exact := spellings.get(tokens[start:end]):
            return exact
        for spelling, term in spellings.items():
            places = enumerate(spelling, start)
            if all(place in any_case or tokens[place] == token for place, token in places):
                return term
        return None

    def _any_case(self, passage: Passage) -> set[int]:
        """The positions at which the case that was typed says nothing about the word."""
        typed = passage.typed
        if self._source.lowercase or passage.style is not Style.PLAIN:
            return set(range(len(typed)))
        if self._source.tokenizer is None:
            return set()
        starts = {
            place for place in self._source.truecaser.starts(typed) if typed[place][0].isupper()
        }
        recased = {p for p, form in enumerate(passage.forms) if is_word(form) and form != typed[p]}
        shouted = {p for p, word in enumerate(typed) if len(word) > 1 and word.isupper()}
        return starts | (recased - passage.kinds.keys()) | shouted

    def _tokens(self, text: str) -> tuple[str, ...]:
        source = self._source
        if source.tokenizer is None:
            return tuple(normalize(text).split())
        typed = tokens_in(mask(normalize(text), source.settings, source.language), source).typed
        return self._comparable(source.contractions.split(typed))

    def _comparable(self, typed: Sequence[str]) -> tuple[str, ...]:
        if self._source.tokenizer is None:
            return tuple(typed)
        return tuple(fold_typography(token, self._source) for token in typed)

    def _capitals(self, tokens: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(self._source.truecaser.case.upper, tokens))
