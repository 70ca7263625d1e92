"""Binds the address, warms the models up, and runs the server."""

import ipaddress
import socket
from collections.abc import Sequence
from itertools import cycle, islice

import uvicorn

from torchsmt.engine.request import Request
from torchsmt.engine.translation import translate
from torchsmt.errors import InputError
from torchsmt.ops.backend import SMALL_JOB_WORDS
from torchsmt.progress import log
from torchsmt.server.batching import Batcher
from torchsmt.server.directions import Direction, Directions
from torchsmt.server.guards import Policy
from torchsmt.server.routes import application
from torchsmt.server.service import Service
from torchsmt.systems.contract import WORDS, vocabularies_in
from torchsmt.text.scripts import is_open_word

_WARM_UP_LENGTH = 6  # words of a line
_LONGEST_HEAD = 1 << 18  # bytes. Some clients put the text into the query string


class Server:
    """It listens as soon as it is made, and answers once it is run."""

    def __init__(
        self, directions: Sequence[Direction], policy: Policy, host: str, port: int, threads: int
    ) -> None:
        served = Directions(directions)
        self._socket = _bound(host, port)
        address, port = self._socket.getsockname()[:2]
        self.url = f"http://{f'[{address}]' if ':' in address else address}:{port}"
        if not (policy.api_key or ipaddress.ip_address(address).is_loopback):
            log.warning("Anyone who can reach %s may use this server. Give --api-key.", self.url)
        for direction in directions:
            _warm_up(direction)
        self.batcher = Batcher(threads)
        config = uvicorn.Config(
            application(Service(served, policy, self.batcher)),
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,  # a query string may hold the text and the key
            server_header=False,
            h11_max_incomplete_event_size=_LONGEST_HEAD,
            timeout_graceful_shutdown=5,
        )
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        """Until `stop`, or a signal."""
        try:
            self._server.run([self._socket])
        finally:
            self.batcher.close()

    def stop(self) -> None:
        self._server.should_exit = True


def _bound(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or error
        advice = "Choose another --host or --port."
        raise InputError(f"Cannot listen on {host}, port {port}: {cause}. {advice}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # its connections inherit this
    return listener


def _warm_up(direction: Direction) -> None:
    """So that no client waits for the default system's kernels to compile."""
    engine = direction.engine
    known = engine.parts.shared(WORDS, vocabularies_in)[0]
    words = [word for word in known.words[:500] if is_open_word(word)] or ["a"]
    text = list(islice(cycle(words), SMALL_JOB_WORDS + 2 * _WARM_UP_LENGTH))
    lines = [" ".join(text[n : n + _WARM_UP_LENGTH]) for n in range(0, len(text), _WARM_UP_LENGTH)]
    translate(engine, lines, Request(glossary=direction.glossary))
    translate(engine, lines[:2], Request(n=2))
