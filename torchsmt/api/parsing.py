"""`load_parser`."""

from torchsmt.engine.parsing import TextParser
from torchsmt.syntax.parser.storage import read_parser
from torchsmt.text.reading import PathLike


def load_parser(name: PathLike) -> TextParser:
    """Open a shipped parser, a parser's directory, or the source parser of a translation model."""
    return TextParser(*read_parser(name))
