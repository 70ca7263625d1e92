"""A page, as a file or in a notebook."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from torchsmt.errors import InputError
from torchsmt.storage.files import make_folder, write_lines
from torchsmt.text.reading import PathLike, first_bytes

_MARK = b'<meta name="generator" content="torchsmt">'


@cache
def _templates() -> Environment:
    """Every value is escaped, so markup in a sentence shows as text."""
    loader = PackageLoader("torchsmt.report")
    return Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


@dataclass(frozen=True)
class Page:
    """A notebook shows it in place."""

    _title: str
    _body: str = field(repr=False)

    @property
    def html(self) -> str:
        """The whole document."""
        frame = _templates().get_template("page.html")
        return frame.render(title=self._title, body=Markup(self._body))

    def save(self, path: PathLike) -> None:
        """It replaces an earlier page, but no other file."""
        require_free(path := Path(path))
        make_folder(path.parent)
        write_lines(path, [self.html])

    def _repr_html_(self) -> str:
        return self._body


def render(template: str, title: str, **values: Any) -> Page:
    return Page(title, _templates().get_template(template).render(title=title, **values))


def is_free(path: Path) -> bool:
    """Whether there is nothing at `path` but an empty file or an earlier page."""
    if not path.is_file():
        return not path.exists()
    try:
        start = first_bytes(path, 300)
    except InputError:
        return False
    return not start or _MARK in start


def require_free(path: Path) -> None:
    if not is_free(path):
        raise InputError(f"{path} exists and will not be overwritten. Choose another file.")
