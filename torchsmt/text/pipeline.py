"""What a model knows about how one language is written, and its stored form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from torchsmt.imports import Code
from torchsmt.storage.files import Bundle
from torchsmt.text.casing import CaseMap, Truecaser
from torchsmt.text.contractions import Contractions
from torchsmt.text.guessing import Guesser
from torchsmt.text.languages import base_language
from torchsmt.text.numbers import NumberMarks
from torchsmt.text.quotes import QuotationMarks
from torchsmt.text.recasing import Recaser
from torchsmt.text.settings import TextSettings
from torchsmt.text.spacing import Spacing
from torchsmt.text.steps import STEPS, TextStep
from torchsmt.text.tokenizer import Tokenizer
from torchsmt.text.vocabulary import Vocabulary

_HABIT = 0.02  # the share of lines from which on title case or a colon is a language's habit


@dataclass(frozen=True)
class TextPipeline:
    """Without a tokenizer, text is pretokenized: tokens and case are taken and written as given."""

    tokenizer: Tokenizer | None = None
    truecaser: Truecaser = field(default_factory=Truecaser)
    spacing: Spacing = field(default_factory=Spacing)
    lowercase: bool = False
    contractions: Contractions = field(default_factory=Contractions)
    quotes: QuotationMarks = QuotationMarks()
    apostrophe: str = "'"
    numbers: NumberMarks = NumberMarks()
    title_share: float = 0.0  # of lines in which every word has a capital
    colon_share: float = 0.0  # of lines that end in a colon; known only in training
    reads_colons: bool = False  # whether such a colon is a token, and not put back afterwards
    steps: Sequence[TextStep] = ()
    # These three are not stored with the rest.
    settings: TextSettings = TextSettings()
    known: Vocabulary | None = None  # the words that the model was trained on
    guesser: Guesser | None = None

    @property
    def language(self) -> str:
        return self.tokenizer.language if self.tokenizer else ""

    def keeps_titles_of(self, source: "TextPipeline") -> bool:
        """Unless the corpus shows that title case is the source's habit and not this side's."""
        return source.title_share < _HABIT or 2 * self.title_share > source.title_share

    def keeps_colons_of(self, source: "TextPipeline") -> bool:
        """Unless many of the source's lines end in a colon, and few of this side's do."""
        return source.colon_share < _HABIT or 4 * self.colon_share > source.colon_share

    @cached_property
    def recaser(self) -> Recaser | None:
        if self.known is None or self.lowercase:
            return None
        recaser = Recaser(self.known, self.truecaser)
        return recaser if recaser.has_case else None

    def split(self, line: str) -> list[str]:
        """The tokens as typed, with no span protected and no case folded."""
        return self.contractions.split(self.tokenizer(line)) if self.tokenizer else line.split()

    def knows(self, form: str) -> bool:
        return self.known is not None and form in self.known

    def without_look_up(self) -> "TextPipeline":
        """As it reads training text: whole words, and no case folded but a sentence's first."""
        return replace(self, known=None, steps=(), guesser=None)

    def pretokenized(self) -> "TextPipeline":
        return TextPipeline(
            lowercase=self.lowercase, steps=self.steps, settings=self.settings, guesser=self.guesser
        )

    def to_bundle(self) -> Bundle:
        steps = {"steps": [[step.name, step.learned] for step in self.steps]} if self.steps else {}
        if self.tokenizer is None:
            return Bundle.of(lowercase=self.lowercase, **steps)
        return Bundle.of(
            lowercase=self.lowercase,
            language=self.tokenizer.language,
            abbreviations=sorted(self.tokenizer.abbreviations),
            letters=self.tokenizer.letters,
            lowered=Vocabulary(sorted(self.truecaser.lowered)).to_tensor(),
            capitalizes=self.truecaser.capitalizes,
            openers=self.truecaser.openers,
            case_language=self.truecaser.case.language,
            gaps=self.spacing.gaps,
            contractions=vars(self.contractions),
            quotes=[self.quotes.double, self.quotes.single, self.quotes.are_used],
            apostrophe=self.apostrophe,
            numbers=vars(self.numbers),
            title_share=self.title_share,
            reads_colons=self.reads_colons,
            **steps,
        )

    @staticmethod
    def from_bundle(
        bundle: Bundle, code: Code | None = None, with_steps: bool = True
    ) -> "TextPipeline":
        values = bundle.values
        stored_steps = values.get("steps", ()) if with_steps else ()
        steps = [STEPS.find(name, code)(learned) for name, learned in stored_steps]
        pipeline = TextPipeline(lowercase=values["lowercase"], steps=steps)
        if "language" not in values:
            return pipeline
        lowered = Vocabulary.from_tensor(bundle["lowered"])
        case = CaseMap(values.get("case_language") or base_language(values["language"]))
        pipeline = replace(
            pipeline,
            tokenizer=Tokenizer(values["language"], values["abbreviations"], values.get("letters")),
            truecaser=Truecaser(lowered, values["capitalizes"], values.get("openers"), case),
            contractions=Contractions(**values.get("contractions", {})),
        )
        if "glue" in values:  # format version 3 or earlier
            signs = {key.removeprefix("<")[0] for key in values["glue"] if key != "<"}
            quotes = QuotationMarks.among(signs)
            spacing = Spacing.from_glue(values["glue"], quotes)
            return replace(pipeline, quotes=quotes, spacing=spacing)
        double, single, are_used = values["quotes"]
        return replace(
            pipeline,
            spacing=Spacing(values["gaps"]),
            quotes=QuotationMarks(tuple(double), tuple(single) if single else None, are_used),
            apostrophe=values["apostrophe"],
            numbers=NumberMarks(**values["numbers"]),
            title_share=values["title_share"],
            reads_colons=values.get("reads_colons", False),
        )
