"""The settings that say where trees come from."""

from dataclasses import dataclass

from torchsmt.syntax.parser.settings import ParserSettings


@dataclass(frozen=True)
class SyntaxSettings:
    source_parser: str = ""  # a shipped parser, a directory or an unsupervised kind
    target_parser: str = ""
    reparse: bool = False  # whether trees that come as input to translate are set aside
    parser: ParserSettings = ParserSettings(max_words=300_000)  # for one learned from the corpus
