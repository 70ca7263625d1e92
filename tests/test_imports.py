"""No file imports one that leads back to it, and a small job loads little."""

import re
import subprocess
import sys

import grimp
import pytest


def test_no_cycle_between_files():
    graph = grimp.build_graph("torchsmt", cache_dir=None)
    cycles = [
        (module, *chain)
        for module in sorted(graph.modules)
        for imported in graph.find_modules_directly_imported_by(module)
        if (chain := graph.find_shortest_chain(imported, module))
    ]
    assert len(graph.modules) > 200
    assert cycles == []


def translate_and_list_modules(*arguments):
    script = "import sys; from torchsmt.cli.main import main; main(); print(*sys.modules)"
    command = [sys.executable, "-c", script, *arguments]
    printed = subprocess.check_output(command, input="Ein Hund läuft.\n", encoding="utf-8")
    output, _, modules = printed.rstrip("\n").rpartition("\n")
    return output, modules.split()


def test_one_sentence_loads_only_its_system():
    output, modules = translate_and_list_modules("translate", "--model=de-en")
    assert output.startswith("A dog ")
    assert "torchsmt.systems.phrase.system" in modules
    unwanted = r"numba|sacre|jinja2|loky|torchsmt\.(generate|systems\.(psdig|qpdg|dgraph|comb))"
    assert [module for module in modules if re.match(unwanted, module)] == []


@pytest.mark.parametrize("command", ["explain --model=de-en", "parse --model=de"])
def test_a_small_job_of_any_system_compiles_nothing(command):
    output, modules = translate_and_list_modules(*command.split())
    assert "läuft" in output
    assert "numba" not in modules
