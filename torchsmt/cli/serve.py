"""`serve`."""

import os
from argparse import Namespace

from torchsmt.cli.options import decoder_of, glossary_of
from torchsmt.errors import InputError, needing_extra
from torchsmt.progress import log
from torchsmt.server.directions import Direction


def run(options: Namespace) -> None:
    with needing_extra("serve"):
        from torchsmt.server.guards import Policy
        from torchsmt.server.running import Server

    if options.api_key == "":
        raise InputError("--api-key is empty. Give a key, or leave the flag out.")
    key = options.api_key or os.environ.get("TORCHSMT_API_KEY", "")
    policy = Policy(key, options.corrections, options.max_characters, options.max_requests)
    directions = [_direction(options, name) for name in options.model]
    server = Server(directions, policy, options.host, options.port, options.threads)
    pairs = ", ".join(" to ".join(direction.codes) for direction in directions)
    print(f"Serving {pairs} at {server.url}", flush=True)
    server.run()


def _direction(options: Namespace, name: str) -> Direction:
    engine = decoder_of(Namespace(**vars(options) | {"model": name}))
    if options.corrections and engine.corrections.path is None:
        advice = "Serve a copy, which torchsmt learn --out makes."
        raise InputError(f"{name} has no directory of yours to keep corrections in. {advice}")
    if not all(engine.settings.languages):
        log.warning("%s was trained without its languages, so they go by src and tgt.", name)
    return Direction(engine, glossary_of(options, engine))
