"""Everything that happens to one language's text on the way into a system and on the way out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from torchsmt.storage.files import Bundle
from torchsmt.text.casing import Truecaser
from torchsmt.text.contractions import Contractions
from torchsmt.text.detokenizer import Detokenizer
from torchsmt.text.tokenizer import Tokenizer
from torchsmt.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class TextPipeline:
    """Without a tokenizer, text is pretokenized: tokens and case are taken and written as given."""

    tokenizer: Tokenizer | None = None
    truecaser: Truecaser = field(default_factory=Truecaser)
    detokenizer: Detokenizer = field(default_factory=Detokenizer)
    lowercase: bool = False
    contractions: Contractions = field(default_factory=Contractions)

    def split(self, line: str) -> list[str]:
        return self.contractions.split(self.tokenizer(line)) if self.tokenizer else line.split()

    def fold_case(self, tokens: Sequence[str]) -> list[str]:
        """The tokens as a system knows them, one for one."""
        if self.lowercase:
            return [token.lower() for token in tokens]
        return self.truecaser.truecase(tokens) if self.tokenizer else list(tokens)

    def join(
        self, tokens: Sequence[str], verbatim: Collection[int] = (), terms: Collection[str] = ()
    ) -> str:
        """The `verbatim` positions keep their case. Tokens among `terms` are spaced as words."""
        if self.tokenizer is None:
            return " ".join(tokens)
        cased = self.truecaser.restore(tokens, verbatim)
        return self.detokenizer(self.contractions.join(cased), terms)

    def pretokenized(self) -> "TextPipeline":
        return TextPipeline(lowercase=self.lowercase)

    def to_bundle(self) -> Bundle:
        if self.tokenizer is None:
            return Bundle.of(lowercase=self.lowercase)
        return Bundle.of(
            lowercase=self.lowercase,
            language=self.tokenizer.language,
            abbreviations=sorted(self.tokenizer.abbreviations),
            lowered=Vocabulary(sorted(self.truecaser.lowered)).to_tensor(),
            capitalizes=self.truecaser.capitalizes,
            glue=self.detokenizer.glue,
            contractions=vars(self.contractions),
        )

    @staticmethod
    def from_bundle(bundle: Bundle) -> "TextPipeline":
        if "language" not in bundle.values:
            return TextPipeline(lowercase=bundle["lowercase"])
        return TextPipeline(
            Tokenizer(bundle["language"], bundle["abbreviations"]),
            Truecaser(Vocabulary.from_tensor(bundle["lowered"]), bundle["capitalizes"]),
            Detokenizer(bundle["glue"]),
            bundle["lowercase"],
            Contractions(**bundle.values.get("contractions", {})),
        )
