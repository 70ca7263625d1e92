"""The server under many clients, beside `translate` on the same lines.

Each client sends one line a request. Among them, others hang up or send what is no request.
"""

import argparse
import http.client
import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from urllib.parse import urlsplit

import psutil

import torchsmt
from torchsmt.console import add_threads, positive
from torchsmt.text.reading import read_lines

NUISANCES = [
    b"POST /translate HTTP/1.1\r\nHost: a\r\nContent-Length: 99\r\n\r\nq=",
    b"POST /translate HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\n{{{",
]


def ask_all(address: tuple[str, int], lines: list[str], codes: dict[str, str]) -> list[str]:
    connection = http.client.HTTPConnection(*address)
    answers = []
    for number, line in enumerate(lines):
        connection.request("POST", "/translate", json.dumps({"q": line, **codes}).encode())
        answers.append(json.load(connection.getresponse())["translatedText"])
        if number % 25 == 0:
            with socket.create_connection(address) as other:
                other.sendall(NUISANCES[number % 2])
    return answers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True)
    parser.add_argument("--input", required=True)
    parser.add_argument("--clients", type=positive, default=20)
    parser.add_argument("--requests", type=positive, default=2000)
    parser.add_argument("--rounds", type=positive, default=3)
    add_threads(parser)
    options = parser.parse_args()
    lines = list(islice(cycle(read_lines(options.input)), options.requests))
    codes = dict(
        zip(
            ("source", "target"),
            torchsmt.load(options.model).engine.settings.languages,
            strict=True,
        )
    )
    shared = ["--model", options.model, "--threads", str(options.threads)]

    def translated(lines: list[str]) -> tuple[list[str], float]:
        start = time.perf_counter()
        command = [sys.executable, "-m", "torchsmt", "translate", *shared]
        output = subprocess.check_output(command, input="\n".join(lines), encoding="utf-8")
        return output.splitlines(), time.perf_counter() - start

    _, starting = translated(lines[:1])
    expected, seconds = translated(lines)
    print(f"translate: {len(lines) / seconds:.0f} lines a second")
    print(f"translate without its start: {len(lines) / (seconds - starting):.0f}")

    command = [sys.executable, "-m", "torchsmt", "serve", *shared, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        url = urlsplit(server.stdout.readline().split()[-1])
        shares = [lines[client :: options.clients] for client in range(options.clients)]
        try:
            for _ in range(options.rounds):
                start = time.perf_counter()
                with ThreadPoolExecutor(options.clients) as clients:
                    answers = list(
                        clients.map(
                            lambda own: ask_all((url.hostname, url.port), own, codes), shares
                        )
                    )
                rate = len(lines) / (time.perf_counter() - start)
                same = sum(
                    ours == theirs
                    for client, own in enumerate(answers)
                    for ours, theirs in zip(own, expected[client :: options.clients], strict=True)
                )
                megabytes = psutil.Process(server.pid).memory_info().rss >> 20
                print(f"serve: {rate:.0f} a second, {same} of {len(lines)} equal, {megabytes} MB")
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
