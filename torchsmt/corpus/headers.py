"""Whether a table's first row is a header, and which columns hold the source and the target.

Thousands of ordinary words are also codes or names of languages. So a row is a header if it names
what the user asked for, or if its cells are unlikely to be words. Above a list of words, that
takes more evidence than above sentences.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torchsmt.corpus.direction import (
    conflicting_side,
    describe_direction,
    given_languages,
    variants_of,
    wanted_names,
)
from torchsmt.corpus.headings import (
    SIDE_KEYS,
    SOURCE,
    TARGET,
    Evidence,
    Heading,
    is_sentence,
    read_headings,
)
from torchsmt.corpus.pairs import Languages, Reading
from torchsmt.text.languages import base_language, is_common, languages_named

_COLUMN_NUMBER = re.compile("[1-9][0-9]{0,3}")
_IDENTIFIER = re.compile(r"[^\W_]+(?:_[^\W_]+)+")
_SUCCESSIVE = {"0", "1"}, {"1", "2"}, {"a", "b"}
# Codes of small languages that are also whole utterances, and so may open a corpus of sentences.
_UTTERANCES = "yes oui non nee nej nie tak sim ano hey hej hoi bye why who wow huh end one sir"


@dataclass(frozen=True)
class TableLayout:
    source: int  # the column, from 0
    target: int
    has_header: bool = False
    languages: Languages = "", ""  # those that the header names


class UnclearHeaderError(Exception):
    """Says what is unclear and what to do, but not where."""


def used_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def find_layout(
    first_row: Sequence[str], body: Sequence[Sequence[str]], reading: Reading
) -> TableLayout:
    """`body` has some of the rows below the first, and no empty ones."""
    return _FirstRow(first_row, body, reading).layout()


class _FirstRow:
    def __init__(
        self, cells: Sequence[str], body: Sequence[Sequence[str]], reading: Reading
    ) -> None:
        self.reading = reading
        self.given = given_languages(reading)
        self.wanted = wanted_names(reading)
        self.headings = read_headings(cells)
        self.width = used_width(cells)
        self.filled_columns = [  # those that are not empty all the way down
            column
            for column in range(self.width)
            if any(column < len(row) and row[column].strip() for row in [cells, *body])
        ]
        sentence_rows = sum(any(map(is_sentence, row)) for row in body)
        self.is_above_sentences = 2 * sentence_rows > len(body) and not reading.is_glossary

    def layout(self) -> TableLayout:
        if all(map(_COLUMN_NUMBER.fullmatch, self.wanted)):
            return self._numbered_layout()
        source = self._column_of(SOURCE)
        target = self._column_of(TARGET)
        if source is not None and target is not None and source != target:
            return self._with_header(source, target)
        has_more_columns = len(self.filled_columns) > 2
        if self.reading.columns or (has_more_columns and not self.reading.is_glossary):
            raise UnclearHeaderError(
                f"which of the {self.width} columns are the source and the target? "
                "Give their numbers or headings, as in --columns 2,4."
            )
        left, right = self.filled_columns[:2] if len(self.filled_columns) > 1 else (0, 1)
        if source == right or target == left:
            header = self._with_header(right, left)
        else:
            header = self._with_header(left, right)
        return header if self._accepts(header) else TableLayout(left, right)

    def _numbered_layout(self) -> TableLayout:
        source = int(self.wanted[SOURCE]) - 1
        target = int(self.wanted[TARGET]) - 1
        if max(source, target) >= len(self.headings):
            return TableLayout(source, target)
        header = self._with_header(source, target)
        pair = self.headings[source], self.headings[target]
        are_languages = all(heading.languages for heading in pair)
        names_both = are_languages and all(self.given) and self._names_all_given(*pair)
        if names_both or self._has_keywords(header) or self._is_header(*pair):
            return header
        return TableLayout(source, target)

    def _column_of(self, side: int) -> int | None:
        """The column that is headed as this side, in the most exact way that any is."""
        wanted = self.wanted[side]
        keys = [heading.key for heading in self.headings]
        labels = [h.key for h in self.headings if h.code or h.key == wanted]
        wanted_keys = variants_of(wanted, self.wanted[1 - side], labels)
        if not self.reading.columns:
            wanted_keys += SIDE_KEYS[side]
        for key in wanted_keys:
            if key in keys:
                return keys.index(key)
        if wanted and base_language(wanted) != base_language(self.wanted[1 - side]):
            for column, heading in enumerate(self.headings):
                if heading.names(wanted):
                    return column
        return None if self.reading.columns else self._column_by_side_word(side)

    def _column_by_side_word(self, side: int) -> int | None:
        for column, heading in enumerate(self.headings):
            if heading.side == side:
                return column
        # As in "Term, Translation".
        has_other_side = any(
            heading.side == 1 - side and heading.evidence is Evidence.NAME
            for heading in self.headings
        )
        generic = [column for column, heading in enumerate(self.headings) if heading.is_generic]
        return generic[0] if has_other_side and len(generic) == 1 and side == SOURCE else None

    def _with_header(self, source: int, target: int) -> TableLayout:
        source_language = self._language_of(self.headings[source], SOURCE)
        target_language = self._language_of(self.headings[target], TARGET)
        return TableLayout(source, target, True, (source_language, target_language))

    def _language_of(self, heading: Heading, side: int) -> str:
        """A code counts as written. A name can be vague, so it overrules no given language,
        unless it is that of the other side."""
        if heading.code:
            return heading.code
        for given in self.given[side], self.given[1 - side]:
            if heading.names(given):
                return given
        return heading.languages[0] if heading.languages and not self.given[side] else ""

    def _accepts(self, header: TableLayout) -> bool:
        """Whether two cells that do not name both wanted sides are a header. Raises if unclear."""
        source = self.headings[header.source]
        target = self.headings[header.target]
        if source.key == target.key:
            return False
        if self._has_keywords(header):
            self._require_one_choice()
            return True
        is_header = self._is_header(source, target)
        if is_header and self._names_all_given(source, target):
            self._require_one_choice()
            return True
        may_ask = any(self.given) and not self.reading.is_glossary
        if is_header or (may_ask and self._looks_like_header(source, target)):
            raise UnclearHeaderError(self._question(header))
        return False

    def _require_one_choice(self) -> None:
        """A glossary's further columns are notes, unless they are headed as languages too."""
        further = [self.headings[column] for column in self.filled_columns[2:]]
        if any(heading.languages and heading.evidence >= Evidence.CODE for heading in further):
            raise UnclearHeaderError(
                "which of these languages are the source and the target? "
                "Head their columns 'source' and 'target'."
            )

    def _has_keywords(self, header: TableLayout) -> bool:
        """Whether both cells are `source`, `target` or a language's code, and are meant as such."""
        pair = self.headings[header.source], self.headings[header.target]
        if not all(h.code or h.key in SIDE_KEYS[SOURCE] + SIDE_KEYS[TARGET] for h in pair):
            return False
        if self.is_above_sentences or all(h.evidence is Evidence.NAME for h in pair):
            return True
        # Above a list of words, they may be words: "zu, to" or "es, it".
        are_common = all(is_common(heading.code) for heading in pair if heading.code)
        if conflicting_side(header.languages, self.reading) is None:
            return are_common or not self.reading.is_glossary
        return are_common and not self.reading.is_glossary and not self.reading.columns

    def _is_header(self, source: Heading, target: Heading) -> bool:
        """Whether the cells name two different things, and are unlikely to be a pair."""
        if set(source.languages) & set(target.languages):  # "Deutsch, German"
            return False
        if source.side is not None and target.side is not None:
            return source.side != target.side
        weaker = min(source.evidence, target.evidence)
        stronger = max(source.evidence, target.evidence)
        if weaker is Evidence.NONE:
            return False
        if not self.is_above_sentences:
            if weaker is Evidence.CODE and stronger is Evidence.CODE:
                return self._names_all_given(source, target) and not self.reading.is_glossary
            return weaker >= Evidence.CODE
        if stronger is Evidence.NAME or weaker is Evidence.CODE:
            return True
        return not any(self.given) and _is_code(source) and _is_code(target)

    def _names_all_given(self, source: Heading, target: Heading) -> bool:
        return all(source.names(code) or target.names(code) for code in self.given if code)

    def _looks_like_header(self, source: Heading, target: Heading) -> bool:
        if not source.words or not target.words:
            return False
        if self._is_lone_heading(source, target) or self._is_lone_heading(target, source):
            return True
        # "Column 1, Column 2", and above sentences also "A, B" and "text_old, text_new".
        same_stem = source.words[:-1] == target.words[:-1]
        if same_stem and {source.words[-1], target.words[-1]} in _SUCCESSIVE:
            return len(source.words) > 1 or self.is_above_sentences
        if not self.is_above_sentences:
            return False
        if base_language(self.given[SOURCE]) == base_language(self.given[TARGET]):
            if source.names(self.given[SOURCE]) and target.names(self.given[TARGET]):
                return True  # two regions of one language, by their names
        return all(_IDENTIFIER.fullmatch(heading.text) for heading in (source, target))

    def _is_lone_heading(self, heading: Heading, other: Heading) -> bool:
        """Whether a cell names a side or a given language, and the other is not its translation."""
        if heading.side is not None:
            is_clear = heading.evidence is Evidence.NAME and self.is_above_sentences
            return is_clear and other.side is None
        if heading.evidence is not Evidence.NAME and not self.is_above_sentences:
            return False
        named = {base_language(code) for code in self.given if heading.names(code)}
        if not named or named.intersection(other.languages):
            return False
        return not any(named.intersection(languages_named(word)) for word in other.words)

    def _question(self, header: TableLayout) -> str:
        left = min(header.source, header.target)
        right = max(header.source, header.target)
        cells = f"'{self.headings[left].text}' and '{self.headings[right].text}'"
        direction = describe_direction(self.reading.languages)
        doubt = f"{cells} look like a header, but do not say how to read from {direction}."
        if self.reading.is_glossary:
            return f"{doubt} Head the columns with the model's language codes."
        return (
            f"{doubt} Give the source's column and then the target's: "
            f"--columns {left + 1},{right + 1} or --columns {right + 1},{left + 1}."
        )


def _is_code(heading: Heading) -> bool:
    is_short = heading.text.isascii() and len(heading.text) <= 3
    is_utterance = heading.text.lower() in _UTTERANCES.split()
    return is_short and not heading.text.istitle() and not is_utterance
