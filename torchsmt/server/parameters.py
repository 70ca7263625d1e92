"""A request's parameters, which come as JSON, as a form, or in the query string."""

import asyncio
import json
from collections.abc import AsyncGenerator, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl

from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from torchsmt.errors import InputError

_MOST_FIELDS = 2000
_BYTES_A_SECOND = 200_000  # that a client must send after the first seconds
_LEAST_SECONDS = 10.0


@dataclass(frozen=True)
class Parameters:
    values: Mapping[str, Any]
    files: Mapping[str, tuple[str, bytes]] = field(default_factory=dict)  # names and contents

    def text(self, name: str, default: str | None = None) -> str:
        value = self.values.get(name)
        if value is None or value == "":
            if default is None:
                raise InputError(f"Invalid request: missing {name} parameter")
            return default
        if not isinstance(value, str):
            raise InputError(f"Invalid request: {name} must be a string")
        return value

    def texts(self, name: str) -> list[str]:
        """Of a string, or a list of them."""
        value = self.values.get(name)
        if not isinstance(value, list):
            return [self.text(name)]
        if not all(isinstance(text, str) for text in value):
            raise InputError(f"Invalid request: {name} must be a string or a list of strings")
        return value

    def count(self, name: str, most: int) -> int:
        value = str(self.values.get(name) or 0)
        if not (value.isascii() and value.isdigit() and len(value) < 9 and int(value) <= most):
            raise InputError(f"Invalid request: {name} must be a whole number from 0 to {most}")
        return int(value)


async def read_parameters(request: Request, most_bytes: int) -> Parameters:
    """Those of the body count before those of the query string."""
    body = await _body(request, most_bytes)
    query = _form(request.scope["query_string"])
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind == "multipart/form-data":
        return await _multipart(request, body, query)
    is_json = kind.endswith("json") or body.lstrip().startswith(b"{")
    return Parameters(query | (_json(body) if is_json and body else _form(body)))


async def _body(request: Request, most: int) -> bytes:
    too_large = InputError(f"Invalid request: it is larger than the limit of {most:,} bytes")
    stated = request.headers.get("content-length", "")
    size = int(stated) if stated.isdigit() else None
    if size is not None and size > most:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(_LEAST_SECONDS + (size or most) / _BYTES_A_SECOND):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most:
                    raise too_large
    except TimeoutError:
        raise InputError("Invalid request: it took too long to arrive") from None
    return bytes(body)


def _json(body: bytes) -> dict[str, Any]:
    try:
        values = json.loads(body)
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict):
        raise InputError("Invalid request: the body is not a JSON object")
    return values


def _form(encoded: bytes) -> dict[str, Any]:
    try:
        return dict(parse_qsl(encoded.decode(), errors="strict", max_num_fields=_MOST_FIELDS))
    except ValueError:
        raise InputError("Invalid request: the parameters are not a form in UTF-8") from None


async def _multipart(request: Request, body: bytes, query: dict[str, Any]) -> Parameters:
    async def chunks() -> AsyncGenerator[bytes, None]:
        yield body

    parser = MultiPartParser(request.headers, chunks(), max_files=1, max_fields=20)
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError, LookupError):
        raise InputError("Invalid request: the multipart form cannot be read") from None
    values = dict(query)
    files = {}
    for name, value in form.items():
        if isinstance(value, UploadFile):
            files[name] = value.filename or "", await value.read()
        else:
            values[name] = value
    await form.close()
    return Parameters(values, files)
