"""The routes, and the protocol's errors."""

import json
from collections.abc import Awaitable, Callable, Mapping
from importlib.resources import files
from typing import Any
from urllib.parse import quote

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from torchsmt.documents.formats import SUFFIXES
from torchsmt.errors import InputError
from torchsmt.server.downloads import Downloads
from torchsmt.server.guards import MAX_UPLOAD_BYTES, MAX_UPLOADS, Seats
from torchsmt.server.parameters import Parameters, read_parameters
from torchsmt.server.service import Service
from torchsmt.text.languages import language_name

Endpoint = Callable[[Request], Awaitable[Response]]

_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    # An explanation brings its own styles into a frame that may run nothing.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; form-action 'none'; frame-ancestors 'none'",
}


def application(service: Service) -> Starlette:
    policy = service.policy
    seats = Seats(policy.max_requests)
    upload_seats = Seats(MAX_UPLOADS)
    downloads = Downloads()

    def posted(answer: Callable[[Parameters], Awaitable[Any]]) -> Endpoint:
        async def endpoint(request: Request) -> Response:
            with seats.taken():
                parameters = await read_parameters(request, policy.max_bytes)
                policy.require_key(parameters)
                return _json(await answer(parameters))

        return endpoint

    async def suggest(request: Request) -> Response:
        policy.require_may_correct(request)
        return await posted(service.suggest)(request)

    async def translate_file(request: Request) -> Response:
        with seats.taken(), upload_seats.taken():
            parameters = await read_parameters(request, MAX_UPLOAD_BYTES)
            policy.require_key(parameters)
            name, content = await service.translate_file(parameters)
        path = f"download_file/{downloads.add(name, content)}/{quote(name, safe='')}"
        return _json({"translatedFileUrl": f"{request.base_url}{path}"})

    async def download_file(request: Request) -> Response:
        download = downloads.get(request.path_params["token"])
        if download is None:
            raise HTTPException(400, "There is no such file, or it has expired.")
        saved_as = f"attachment; filename*=UTF-8''{quote(download.name, safe='')}"
        headers = _HEADERS | {"Content-Disposition": saved_as}
        return Response(download.content, 200, headers, "application/octet-stream")

    routes = [
        Route("/translate", posted(service.translate), methods=["POST"]),
        Route("/detect", posted(service.detect), methods=["POST"]),
        Route("/explain", posted(service.explain), methods=["POST"]),
        Route("/suggest", suggest, methods=["POST"]),
        Route("/translate_file", translate_file, methods=["POST"]),
        Route("/download_file/{token}/{name}", download_file),
        Route("/languages", _fixed(_dumped(service.directions.listed())), methods=["GET", "POST"]),
        Route("/frontend/settings", _fixed(_dumped(_settings_of(service)))),
        Route("/health", _fixed(_dumped({"status": "ok"}))),
    ]
    for path, (name, kind) in _PAGE_FILES.items():
        routes.append(Route(path, _fixed((files(__package__) / "page" / name).read_bytes(), kind)))
    faults = InputError, HTTPException, ClientDisconnect, Exception
    return Starlette(routes=routes, exception_handlers=dict.fromkeys(faults, _error))


def _settings_of(service: Service) -> dict[str, Any]:
    """LibreTranslate's keys, and `models` for our page."""
    policy = service.policy
    directions = service.directions.all
    source, target = ({"code": code, "name": language_name(code)} for code in directions[0].codes)
    return {
        "apiKeys": bool(policy.api_key),
        "keyRequired": bool(policy.api_key),
        "charLimit": policy.max_characters,
        "frontendTimeout": 300,
        "suggestions": policy.takes_corrections,
        "filesTranslation": True,
        "supportedFilesFormat": [suffix for own in SUFFIXES.values() for suffix in own],
        "language": {"source": source, "target": target},
        "models": [
            {
                "source": direction.codes[0],
                "target": direction.codes[1],
                "name": " to ".join(map(language_name, direction.codes)),
                "systems": list(direction.engine.systems),
                "defaultSystem": direction.engine.default_system,
            }
            for direction in directions
        ],
    }


def _fixed(content: bytes, kind: str = "application/json") -> Endpoint:
    async def endpoint(_: Request) -> Response:
        return Response(content, 200, _HEADERS, kind)

    return endpoint


def _dumped(value: Any) -> bytes:
    return json.dumps(value).encode()


def _json(value: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(_dumped(value), status, {**_HEADERS, **(headers or {})}, "application/json")


async def _error(_: Request, error: Exception) -> Response:
    """A fault of ours also goes to the log, with its traceback."""
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, InputError | ClientDisconnect):
        return _json({"error": str(error)}, 400)
    return _json({"error": "The server could not answer this. Its log says why."}, 500)
