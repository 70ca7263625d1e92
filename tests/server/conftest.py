import shutil
import threading
from contextlib import ExitStack, contextmanager

import httpx
import pytest

import torchsmt
from torchsmt.server.directions import Direction
from torchsmt.server.guards import Policy
from torchsmt.server.running import Server


@contextmanager
def running(models, **policy):
    """A server on a free port of the loopback address, with a client as its `http`."""
    server = Server([Direction(m.engine) for m in models], Policy(**policy), "127.0.0.1", 0, 1)
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        with httpx.Client(base_url=server.url, trust_env=False, timeout=120) as server.http:
            yield server
    finally:
        server.stop()
        thread.join()


@pytest.fixture(scope="module", autouse=True)
def without_proxies():
    with pytest.MonkeyPatch.context() as patch:
        for name in "no_proxy", "NO_PROXY":
            patch.setenv(name, "127.0.0.1")
        yield


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda *models, **policy: stack.enter_context(running(models, **policy))


@pytest.fixture
def own_copy(toy_folder, tmp_path):
    folder = shutil.copytree(toy_folder, tmp_path / "m", ignore=shutil.ignore_patterns("*-cache"))
    return torchsmt.load(folder, {"default_system": "phrase"})
