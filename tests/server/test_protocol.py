"""The server, as its clients use it. All sentences here are model-written."""

import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import httpx
import pytest
from deep_translator import LibreTranslator
from libretranslatepy import LibreTranslateAPI

import torchsmt
from tests.server.conftest import running
from tests.toy import lines_of

GERMAN = "Ein Hund läuft über die Wiese."
DE_EN = {"source": "de", "target": "en"}
TOY = {"source": "src", "target": "tgt"}
TOY_LINE = "La kano na la mira vidu."


@pytest.fixture(scope="module")
def shipped():
    return torchsmt.load("de-en")


@pytest.fixture(scope="module")
def server(shipped, toy_folder):
    with running([shipped, torchsmt.load(toy_folder, {"default_system": "phrase"})]) as server:
        yield server


def answer(response, status=200):
    assert response.status_code == status, response.text
    return response.json() if status == 200 else response.json()["error"]


def test_the_two_clients_work_unchanged(server, shipped):
    (english,) = shipped.translate([GERMAN])
    client = LibreTranslateAPI(server.url)
    assert client.translate(GERMAN, "de", "en") == english
    assert client.detect(GERMAN)[0] == {"confidence": 100, "language": "de"}
    assert client.detect("A dog runs across the meadow.")[0]["language"] == "en"
    assert client.languages()[0] == {"code": "de", "name": "German", "targets": ["en"]}
    for source in "de", "auto":
        client = LibreTranslator(source, "en", api_key="any", custom_url=f"{server.url}/")
        assert client.translate(GERMAN) == english


def test_requests_like_weblates(server, shipped):
    texts = ["Ein Mann mit [X14X] läuft.", "Ein Hund.\r\n\nEine Frau liest."]
    asked = {"api_key": "", "q": texts, **DE_EN}
    first, second = answer(server.http.post("/translate", json=asked))["translatedText"]
    assert first.count("[X14X]") == 1
    assert second == "{}\r\n\n{}".format(*shipped.translate(["Ein Hund.", "Eine Frau liest."]))


def test_requests_like_mastodons(server):
    mention = '<span class="h-card" translate="no"><a href="/@kano">@<span>kano</span></a></span>'
    texts = [f"<p>{mention}</p><p>La <b>kano</b> na la mira vidu.</p>", ""]
    asked = {"q": texts, "source": "auto", "target": "tgt", "format": "html", "api_key": None}
    found = answer(server.http.post("/translate", json=asked))
    assert found["translatedText"] == [f"<p>{mention}</p><p>The <b>dog</b> sees the cat.</p>", ""]
    assert [each["language"] for each in found["detectedLanguage"]] == ["src", "src"]


def test_alternatives_systems_and_codes(server, shipped):
    asked = {"q": GERMAN, "source": "de-AT", "target": "eng", "alternatives": 2}
    found = answer(server.http.post("/translate", data=asked))
    (best,) = shipped.nbest([GERMAN], 3)
    assert [found["translatedText"], *found["alternatives"]] == [h.text for h in best]
    found = answer(server.http.post("/translate", json={"q": TOY_LINE, "system": "psdig", **TOY}))
    assert found == {"translatedText": "The dog sees the cat."}
    english = {"q": "A dog runs across the meadow.", "source": "auto", "target": "en"}
    assert answer(server.http.post("/translate", json=english))["translatedText"] == english["q"]
    assert answer(server.http.get("/health")) == {"status": "ok"}


def test_a_file(server):
    file = {"file": ("../ñ a.md", f"# {TOY_LINE}\n".encode())}
    url = answer(server.http.post("/translate_file", data=TOY, files=file))["translatedFileUrl"]
    assert url.startswith(server.url) and url.endswith("/%C3%B1%20a_tgt.md")
    assert server.http.get(url).text == "# The dog sees the cat.\n"
    assert "no such file" in answer(server.http.get("/download_file/guess/a.md"), 400)
    refused = server.http.post("/translate_file", data=TOY, files={"file": ("a.docx", b"text")})
    assert "not a DOCX file" in answer(refused, 400)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (DE_EN, "missing q"),
        ({"q": "a", "target": "en"}, "missing source"),
        ({"q": "a", "source": "fr", "target": "en"}, "fr is not supported"),
        ({"q": "a", "source": "en", "target": "de"}, "No model translates from en to de"),
        ({"q": 3, **DE_EN}, "q must be a string"),
        ({"q": [["a"]], **DE_EN}, "list of strings"),
        ({"q": "a", "format": "pdf", **DE_EN}, "pdf format"),
        ({"q": "a", "alternatives": 99, **DE_EN}, "from 0 to 10"),
        ({"q": "a", "system": "mine.py:Mine", **DE_EN}, "must be one of phrase"),
        ({"q": "\ud800", **DE_EN}, "not text"),
        ({"q": "a " * 2500, **DE_EN}, "the limit is 2,000"),
        ({"q": "a" * 50_001, **DE_EN}, "exceeds text limit"),
        ({"q": [""] * 1001, **DE_EN}, "exceeds batch limit"),
        (b'{"q": ' + b"[" * 100_000, "not a JSON object"),
        (b"q=%ff", "not a form in UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_gets_the_protocols_error(server, body, message):
    content = body if isinstance(body, bytes) else json.dumps(body)
    assert message in answer(server.http.post("/translate", content=content), 400)


def connection_to(server, length):
    """One that has announced a body, and not sent it."""
    address = urlsplit(server.url)
    connection = socket.create_connection((address.hostname, address.port), timeout=60)
    connection.sendall(
        b"POST /translate HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % length
    )
    return connection


def test_a_large_body_is_refused_before_it_is_read(server):
    with connection_to(server, 10**9) as connection:
        assert connection.recv(12) == b"HTTP/1.1 400"


def test_clients_share_batches_and_disturb_no_other(serve, own_copy, toy_files):
    server = serve(own_copy)
    lines = [*lines_of(toy_files / "test.src")[:19], "kano " * 2500]
    gate = threading.Event()
    server.batcher.call(gate.wait)
    connection_to(server, 100).close()
    with connection_to(server, 29) as connection:
        connection.sendall(b"q=kano&source=src&target=tgt&")
    with ThreadPoolExecutor(20) as clients:
        jobs = [clients.submit(server.http.post, "/translate", json={"q": q, **TOY}) for q in lines]
        while len(server.batcher._waiting) < 20:
            gate.wait(0.01)
        gate.set()
    *good, bad = (job.result() for job in jobs)
    assert [answer(each)["translatedText"] for each in good] == own_copy.translate(lines[:-1])
    assert bad.status_code == 400
    assert server.batcher.batches <= 12  # halving finds the bad one


def test_excess_requests_and_wrong_keys_are_refused(serve, own_copy):
    server = serve(own_copy, api_key="sésame", max_requests=1)
    asked = {"q": TOY_LINE, **TOY}
    for route in "/translate", "/detect", "/explain", "/translate_file":
        assert "key is needed" in answer(server.http.post(route, json=asked), 403)
    assert "Invalid" in answer(server.http.post("/translate", json=asked | {"api_key": "x"}), 403)
    asked["api_key"] = "sésame"
    gate = threading.Event()
    server.batcher.call(gate.wait)
    with ThreadPoolExecutor(1) as client:
        first = client.submit(server.http.post, "/translate", json=asked)
        while not any(hasattr(job, "lines") for job in list(server.batcher._waiting)):
            gate.wait(0.01)
        second = server.http.post("/translate", json=asked)
        gate.set()
    assert "Too many" in answer(second, 429)
    assert answer(first.result()) == answer(server.http.post("/translate", json=asked))


def test_corrections_are_off_unless_asked_for(server):
    assert "are off" in answer(server.http.post("/suggest", json={"q": "a", "s": "b", **TOY}), 403)


def test_a_correction_is_learned_but_not_from_another_origin(serve, own_copy):
    server = serve(own_copy, takes_corrections=True)
    asked = {"q": TOY_LINE, "s": "A hound eyes the cat.", **TOY}
    for headers in (
        {"Origin": "http://example.org"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Origin": "http://example.org:5000", "Host": "example.org:5000"},
    ):
        assert "another origin" in answer(
            server.http.post("/suggest", data=asked, headers=headers), 403
        )
    assert own_copy.engine.corrections.read() == ()
    assert answer(server.http.post("/suggest", data=asked)) == {"success": True}
    assert answer(server.http.post("/translate", data=asked))["translatedText"] == asked["s"]


def test_the_command(toy_folder, run):
    command = [sys.executable, "-m", "torchsmt", "serve", "--model", toy_folder, "--port", "0"]
    with subprocess.Popen(
        [*command, "--set", "default_system=phrase"], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            url = process.stdout.readline().split()[-1]
            assert url.startswith("http://127.0.0.1:")
            response = httpx.post(f"{url}/translate", json={"q": TOY_LINE, **TOY}, timeout=120)
            assert answer(response) == {"translatedText": "The dog sees the cat."}
            port = url.rpartition(":")[2]
            assert "Cannot listen" in run("serve", "--model", toy_folder, "--port", port, status=1)
        finally:
            process.terminate()
    assert "Serve a copy" in run("serve", "--model", "de-en", "--corrections", status=1)
    assert "Two of the models" in run("serve", "--model", "de-en", "de-en", status=1)
