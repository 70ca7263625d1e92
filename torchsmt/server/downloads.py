"""Translated files, which wait in memory for a while to be fetched."""

import secrets
import time
from typing import NamedTuple

_SECONDS = 30 * 60
_MOST_BYTES = 128 << 20
_MOST_FILES = 1000


class Download(NamedTuple):
    name: str
    content: bytes
    made: float


class Downloads:
    def __init__(self) -> None:
        self._by_token: dict[str, Download] = {}  # the oldest first

    def add(self, name: str, content: bytes) -> str:
        """Returns its token, which cannot be guessed."""
        token = secrets.token_urlsafe(24)
        self._by_token[token] = Download(name, content, time.monotonic())
        self._drop_old()
        return token

    def get(self, token: str) -> Download | None:
        self._drop_old()
        return self._by_token.get(token)

    def _drop_old(self) -> None:
        size = sum(len(download.content) for download in self._by_token.values())
        for token, download in list(self._by_token.items()):
            has_room = size <= _MOST_BYTES and len(self._by_token) <= _MOST_FILES
            if has_room and time.monotonic() - download.made < _SECONDS:
                return
            del self._by_token[token]
            size -= len(download.content)
