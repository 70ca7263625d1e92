"""A line as the reader leaves it: its sentences, and all that writing their translations needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torchsmt.text.recasing import Style
from torchsmt.text.spans import Kind


@dataclass(slots=True)
class Markup:
    """A pair of marks around the tokens `start:end` of a sentence, or one mark before `start`.

    Of a pair that reaches into another sentence, the far mark is None.
    """

    opener: str | None
    closer: str | None
    start: int
    end: int
    parent: int  # the place of the pair around it in the sentence's list, or -1
    is_pair: bool = True
    spaces: tuple[str, str] = "", ""  # that were typed before and after a single mark


@dataclass(slots=True)
class Quotation:
    """The positions of its marks. One that is in another sentence, or missing, is None."""

    opener: int | None
    closer: int | None
    is_nested: bool = False
    needs_closer: bool = False  # it never closes, and this is the line's last sentence
    is_capitalized: bool = False  # its first word has a capital as a sentence's first word has


@dataclass(slots=True)
class Passage:
    """One sentence."""

    typed: Sequence[str]
    forms: Sequence[str]  # as systems know them, before any text step
    gaps: Sequence[str] = ()  # the white space before each token, if that is known
    kinds: dict[int, Kind] = field(default_factory=dict)  # of the protected tokens
    markup: list[Markup] = field(default_factory=list)  # each before those inside it
    quotations: list[Quotation] = field(default_factory=list)
    style: Style = Style.PLAIN
    stressed: set[int] = field(default_factory=set)  # words in capitals among others
    starts_lower: bool = False
    has_colon: bool = False  # at its end, as a label has; it is not among the tokens
    escapes: dict[str, str] = field(default_factory=dict)  # signs to write as entities
    is_raw: bool = False  # whether it was read from raw text, and not given as tokens


@dataclass(slots=True)
class Line:
    """`furniture` stands before, between and after the sentences: list markers, spaces, tags."""

    passages: list[Passage]
    furniture: list[str]

    @property
    def forms(self) -> tuple[str, ...]:
        """Those of all its sentences."""
        return tuple(form for passage in self.passages for form in passage.forms)

    @property
    def typed(self) -> tuple[str, ...]:
        return tuple(token for passage in self.passages for token in passage.typed)
