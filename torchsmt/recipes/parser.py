"""Runs a parser recipe: train on treebanks and projected trees, and score on gold tokens."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchsmt.engine.parser_training import Projection, learn_parser, read_treebank
from torchsmt.engine.parsing import TextParser
from torchsmt.recipes.data import find_file
from torchsmt.recipes.recipe import ParserRecipe
from torchsmt.recipes.results import check_free, write_results
from torchsmt.report.tables import format_table
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.evaluation import accuracies


def run_parser_recipe(
    recipe: ParserRecipe, data: Path | None, out: Path, changes: Mapping[str, Any], threads: int
) -> str:
    def find(name: str, folder: str = recipe.folder) -> Path:
        return find_file(recipe.path, folder, name, data)

    check_free(out)
    tests = {name: read_treebank(find(name), recipe.encoding) for name in recipe.test}
    projection = None
    if wanted := recipe.projection:
        text, translation = (
            find(wanted[key], wanted.get("folder", "")) for key in ("text", "translation")
        )
        projection = Projection(text, translation, wanted.get("parser"))
    treebanks = [find(name) for name in recipe.train]
    parser = learn_parser(
        treebanks,
        projection,
        out,
        recipe.language,
        {**recipe.settings, **changes},
        encoding=recipe.encoding,
    )
    table = [score_parser(parser, name, gold, threads) for name, gold in tests.items()]
    write_results(out, recipe, {"table": table})
    return format_table(table) if table else f"Saved the parser in {out}"


def score_parser(
    parser: TextParser, file_name: str, gold: Sequence[Tree], threads: int
) -> dict[str, Any]:
    """A row of the results table."""
    lowered = [replace(tree, forms=tuple(map(str.lower, tree.forms))) for tree in gold]
    lower = accuracies(parser.parse(lowered, threads=threads), gold)["LAS"]
    start = time.perf_counter()
    parsed = parser.parse(gold, threads=threads)
    speed = round(sum(map(len, gold)) / (time.perf_counter() - start))
    row = {"treebank": file_name.split(".")[0], **accuracies(parsed, gold)}
    return row | {"LAS, lower-cased": lower, "words/s": speed}
