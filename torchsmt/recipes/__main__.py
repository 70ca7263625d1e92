"""`python -m torchsmt.recipes`: list the recipes, or run one."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchsmt.console import add_settings, add_workers, guarded, positive
from torchsmt.recipes.recipe import ParserRecipe, read_recipe, shipped_recipes
from torchsmt.settings import parse_assignments


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    return guarded(lambda: _run(options) if options.recipe else _list())


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m torchsmt.recipes", description="Run a recipe, or list them.", allow_abbrev=False
    )
    parser.add_argument("recipe", nargs="?", metavar="NAME|FILE.toml")
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="by default the data is downloaded"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="by default runs/NAME")
    parser.add_argument("--encoding", help="of the data, if it is neither UTF-8 nor UTF-16")
    parser.add_argument("--effort", choices=["quick", "good", "best"])
    parser.add_argument("--systems", metavar="a,b")
    parser.add_argument("--metric", metavar="NAME", help="what tuning raises")
    parser.add_argument(
        "--seeds", type=positive, metavar="N", help="tune N times and report the mean"
    )
    add_workers(parser)
    add_settings(parser)
    return parser


def _list() -> None:
    for name in shipped_recipes():
        print(f"{name:<22}{read_recipe(name).description}")


def _run(options: argparse.Namespace) -> None:
    recipe = replace(read_recipe(options.recipe), encoding=options.encoding)
    flags = {"effort": options.effort, "systems": options.systems, "tune.metric": options.metric}
    changes = parse_assignments(options.set) | {key: flag for key, flag in flags.items() if flag}
    out = options.out or Path("runs") / recipe.path.stem
    # The runners import torch, which listing the recipes does not need.
    if isinstance(recipe, ParserRecipe):
        from torchsmt.recipes.parser import run_parser_recipe

        print(run_parser_recipe(recipe, options.data, out, changes, options.threads))
    else:
        from torchsmt.jobs.workers import Workers
        from torchsmt.recipes.run import run_recipe

        with Workers(options.threads, options.memory, options.scheduler) as workers:
            print(run_recipe(recipe, options.data, out, changes, options.seeds, workers))


if __name__ == "__main__":
    raise SystemExit(main())
