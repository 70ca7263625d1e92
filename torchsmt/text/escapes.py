"""Lets any token pass through ARPA files and Moses' formats, which give some characters a meaning.

The entities are Moses' own, but fewer characters use them, so ordinary tokens stay as they are.
"""

import re

from torchsmt.text.vocabulary import RESERVED

MARKER = "# torchsmt: tokens are escaped"

_ENTITIES = {"|": "&#124;", "[": "&#91;", "]": "&#93;", "<": "&lt;", " ": "&#32;", "&": "&amp;"}
_CHARACTERS = {entity: character for character, entity in _ENTITIES.items()}
_ENTITY_TAIL = r"(?:amp;)*(?:#124|#91|#93|lt|#32);"
_SPECIAL = re.compile(rf"[|\[\]< ]|&(?={_ENTITY_TAIL})")
_ESCAPED = re.compile(rf"&amp;(?={_ENTITY_TAIL})|&(?:#124|#91|#93|lt|#32);")


def escape(token: str) -> str:
    return _SPECIAL.sub(lambda match: _ENTITIES[match[0]], token)


def unescape(token: str) -> str:
    return _ESCAPED.sub(lambda match: _CHARACTERS[match[0]], token)


def breaks_arpa(token: str) -> bool:
    return token in RESERVED or " " in token
