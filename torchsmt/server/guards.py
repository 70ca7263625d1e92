"""Who may ask, and how much."""

import ipaddress
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.requests import Request

from torchsmt.errors import InputError
from torchsmt.server.parameters import Parameters

MAX_TEXTS = 1000  # in a list
MAX_ALTERNATIVES = 10
MAX_UPLOAD_BYTES = 16 << 20
MAX_UPLOADS = 2  # under way at once
_BYTES_PER_CHARACTER = 12  # as a form or JSON escapes it, at most


@dataclass(frozen=True)
class Policy:
    api_key: str = ""
    takes_corrections: bool = False
    max_characters: int = 50_000
    max_requests: int = 128

    @property
    def max_bytes(self) -> int:
        return _BYTES_PER_CHARACTER * self.max_characters + (1 << 16)

    def require_key(self, parameters: Parameters) -> None:
        if self.api_key:
            given = parameters.text("api_key", "").encode(errors="replace")
            if not secrets.compare_digest(given, self.api_key.encode(errors="replace")):
                raise HTTPException(403, "Invalid API key" if given else "An API key is needed")

    def require_short(self, texts: Sequence[str]) -> None:
        length = sum(map(len, texts))
        if length > self.max_characters:
            limit = self.max_characters
            raise InputError(f"Invalid request: request ({length}) exceeds text limit ({limit})")
        if len(texts) > MAX_TEXTS:
            raise InputError(
                f"Invalid request: request ({len(texts)}) exceeds batch limit ({MAX_TEXTS})"
            )

    def require_may_correct(self, request: Request) -> None:
        """A browser lets any site post a form here, but says where it comes from. A site can also
        point a name of its own at this machine, so without a key only addresses count as ours."""
        if not self.takes_corrections:
            raise HTTPException(403, "Corrections are off. Start the server with --corrections.")
        headers = request.headers
        host = headers.get("host", "").lower()
        origin = headers.get("origin")
        is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if origin is not None:
            is_foreign |= origin.lower().partition("://")[2] != host
            is_foreign |= not (self.api_key or _is_address(host))
        if is_foreign:
            raise HTTPException(403, "Corrections are not taken from a page of another origin.")


def _is_address(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or bool(ipaddress.ip_address(name))
    except ValueError:
        return False


class Seats:
    """Counts the requests that are under way, on the event loop's thread."""

    def __init__(self, count: int) -> None:
        self._free = count

    @contextmanager
    def taken(self) -> Iterator[None]:
        if not self._free:
            raise HTTPException(429, "Too many requests at once", {"Retry-After": "1"})
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1
