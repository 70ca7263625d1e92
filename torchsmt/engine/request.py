"""What a caller asks of a model, besides the sentences."""

from collections.abc import Mapping
from dataclasses import dataclass

from torchsmt.errors import InputError


@dataclass(frozen=True)
class Request:
    system: str | None = None  # by default the model's own choice
    n: int = 1  # hypotheses for each sentence, at most
    glossary: Mapping[str, str] | None = None
    pretokenized: bool = False
    explains: bool = True  # if not, a hypothesis may lack its features, links, steps and notes

    def __post_init__(self) -> None:
        if self.n < 1:
            raise InputError(f"n must be at least 1, but is {self.n}.")
