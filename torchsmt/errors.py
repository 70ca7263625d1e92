"""The one exception that means "the input is at fault", and the messages shared by its raisers."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, setting or argument that the user must correct. The message says where and how."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name outside a fixed set, with the nearest member if one is near."""
    names = sorted(known)
    near = difflib.get_close_matches(name, names, n=1)
    advice = f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(names)}."
    return InputError(f"Unknown {kind} '{name}'. {advice}")


@contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    """Around the import of libraries that only an extra installs."""
    try:
        yield
    except ModuleNotFoundError as error:
        advice = f'Install torchsmt with its extra {extra}: in a clone, pip install ".[{extra}]".'
        raise InputError(f"This needs the library {error.name}. {advice}") from None
