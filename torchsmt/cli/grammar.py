"""`rules`, `sheet` and `tally`."""

from argparse import Namespace
from pathlib import Path

from torchsmt.cli.options import engine_of
from torchsmt.corpus.segments import read_plain
from torchsmt.errors import InputError
from torchsmt.metrics import judging
from torchsmt.progress import log
from torchsmt.report.tables import format_table
from torchsmt.storage.directory import locate
from torchsmt.storage.files import make_folder, write_json, write_lines
from torchsmt.systems.grammatical.notation import Rule, read_rules
from torchsmt.systems.grammatical.rules import listed_rules
from torchsmt.systems.grammatical.system import GrammaticalSystem


def rules(options: Namespace) -> None:
    added = read_rules(options.use, options.encoding) if options.use else None
    engine = engine_of(options)
    system = engine.system("grammatical")
    assert isinstance(system, GrammaticalSystem)
    if added is not None:
        system.set_rules(added)
        for lemma in sorted({p.lemma for rule in system.user_rules for p in rule.source}):
            if not system.tables.knows(lemma):
                log.warning("No training sentence has the lemma '%s'. Check its spelling.", lemma)
        engine.save(locate(options.model))
        print(f"The model now has {len(system.user_rules)} rules of yours.")
        return
    for rule, text in zip(system.user_rules, system.parts["user-rules"]["rules"], strict=True):
        if options.lemma in (None, *(predicate.lemma for predicate in rule.source)):
            print(f"# yours\n{text}")
    for rule, count, probability in listed_rules(
        system.table, system.tables.symbols, options.lemma
    ):
        print(f"# count {count}, probability {probability:.3g}{_place_of(rule)}")
        print(rule.written(relations=True) if rule.target else f"# {rule.written()}nothing")


def _place_of(rule: Rule) -> str:
    """A learned rule may hold the relation above it, for which the notation has no fact."""
    relations = [side[0].relation for side in (rule.source, rule.target) if side]
    return f", as {' ==> '.join(relations)}" if relations[0] else ""


def sheet(options: Namespace) -> None:
    if (
        options.first == options.second
        or Path(options.out).resolve() == Path(options.key).resolve()
    ):
        raise InputError("Give two different outputs, and different files for --out and --key.")
    for taken in filter(Path.exists, map(Path, (options.out, options.key))):
        raise InputError(f"{taken} exists and will not be overwritten.")
    paths = options.source, options.first, options.second
    source, first, second = read_plain(paths, options.encoding)
    lines, key = judging.make_sheet(source, (first, second), options.size, options.seed)
    for path in (options.out, options.key):
        make_folder(Path(path).parent)
    write_json(Path(options.key), {"outputs": [options.first, options.second], "under A": key})
    write_lines(Path(options.out), lines)
    print(
        f"Give {options.out} to two judges, who answer A, B or equal. Keep {options.key} from them."
    )


def tally(options: Namespace) -> None:
    names, key = judging.read_key(options.key)
    first, second = (
        judging.read_sheet(path, key, names, options.encoding) for path in options.sheets
    )
    answers = [*names, judging.EQUAL]
    for criterion in judging.CRITERIA:
        counts = judging.tally(first, second, criterion)
        rows = [{"judge 1 \\ judge 2": a} | {b: counts[a, b] for b in answers} for a in answers]
        print(f"{criterion}\n\n{format_table(rows)}\n")
        p = judging.agreed_p_value(counts[names[0], names[0]], counts[names[1], names[1]])
        print(f"p = {p:.4f} for the preferences that both judges share\n")
