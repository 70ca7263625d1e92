"""Decoding and tuning on a stand-in for a GPU, which refuses what CUDA or MPS would."""

import json
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import pytest
import torch

import torchsmt
from tests.toy import lines_of
from torchsmt.errors import InputError
from torchsmt.ops import automaton
from torchsmt.ops.backend import torch_forms
from torchsmt.ops.devices import require_operations
from torchsmt.systems.registry import SYSTEMS


@pytest.fixture(scope="module")
def result_of(toy_folder):
    """A check's result, or its traceback."""
    command = [sys.executable, "-m", "tests.on_stand_in", toy_folder.parent]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout).__getitem__


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_device_translates_as_the_cpu_does(result_of, system):
    result = result_of(system)
    assert isinstance(result, dict), result
    assert result["operations"] > 1000
    assert result["device"] == result["cpu"]


@pytest.mark.parametrize(
    "check", ["mert", "powell", "risk", "pro", "mira", "forest", "chrf", "joint model", "networks"]
)
def test_tuning_runs_on_a_device(result_of, check):
    score = result_of(check)
    assert isinstance(score, float), score
    assert score > 50


@pytest.mark.parametrize(
    "check",
    [
        "training the network",
        "a long line and a shortlist",
        "the pass in a lattice",
        "the pass in a forest",
    ],
)
def test_the_network_runs_on_a_device(result_of, check):
    assert result_of(check) is True


@pytest.mark.parametrize("check", ["small batches", "little memory"])
def test_smaller_batches_give_the_same(result_of, check):
    result = result_of(check)
    whole = result_of("one batch")
    assert isinstance(result, dict), result
    assert result["output"] == whole["output"]
    assert result["waits"] > 1.5 * whole["waits"]


def test_a_device_without_room_for_the_optional_tables_does_without(result_of):
    result = result_of("no room for tables")
    assert isinstance(result, dict), result
    assert result == {"output": result_of("one batch")["output"][:1], "has tables": False}


def test_a_sentence_that_does_not_fit_is_an_error(result_of):
    assert "InputError: standin:0 has too little free memory" in result_of("no memory")


@pytest.mark.parametrize("check", ["float64", "mixed"])
def test_the_stand_in_refuses_what_a_gpu_would(result_of, check):
    assert "DeviceError" in result_of(check)


def test_a_torch_that_lacks_an_operation_is_named(monkeypatch):
    def lacking(*arguments):
        raise NotImplementedError

    monkeypatch.setattr(torch.nn.functional, "embedding_bag", lacking)
    with pytest.raises(InputError, match=r"Install torch 2\.13 or later"):
        require_operations.__wrapped__(torch.device("cpu"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of the compiler's own imports
def test_the_compiled_step_is_one_graph_and_changes_nothing(toy_folder, monkeypatch):
    graphs = []

    def plain_backend(graph, _):
        graphs.append(graph)
        return graph

    whole = partial(torch.compile, backend=plain_backend, fullgraph=True)
    monkeypatch.setattr(torch, "compile", whole)
    monkeypatch.setattr(automaton, "_compiled_step", cache(automaton._compiled_step.__wrapped__))
    lines = lines_of(toy_folder.parent / "test.src")[:5]
    with torch_forms():
        expected = torchsmt.load(toy_folder).nbest(lines, 3, system="phrase")
        assert not graphs
        compiled = torchsmt.load(toy_folder, {"compile": True}).nbest(lines, 3, system="phrase")
    assert len(graphs) == 1
    assert compiled == expected
