"""Which of a file's languages is the source, and which is the target."""

from collections.abc import Collection, Iterable

from torchsmt.corpus.pairs import Languages, Reading
from torchsmt.errors import InputError
from torchsmt.text.languages import base_language, language_key
from torchsmt.text.reading import PathLike, display_name


def given_languages(reading: Reading) -> Languages:
    source, target = reading.languages
    return language_key(source), language_key(target)


def wanted_names(reading: Reading) -> tuple[str, str]:
    """What the user calls the source and the target: by --columns, or else by their languages."""
    if not reading.columns:
        return given_languages(reading)
    names = [language_key(name) for name in reading.columns.split(",")]
    if len(names) != 2 or names[0] == names[1] or not all(names):
        raise InputError(f"--columns takes two, as in 2,4 or de,en, but got '{reading.columns}'.")
    return names[0], names[1]


def variants_of(code: str, other_side: str, names: Iterable[str]) -> list[str]:
    """The names that are this language, the exact one first. A region counts only if the other
    side is the same language."""
    if not code:
        return []
    language = base_language(code)
    if language == base_language(other_side):
        return [name for name in names if name == code]
    variants = (name for name in names if base_language(name) == language)
    return sorted(variants, key=lambda name: name != code)


def choose_languages(
    path: PathLike, available: Collection[str], default_source: str, reading: Reading
) -> Languages:
    """Two of a file's languages. A side that nobody names gets the only one that is left."""
    source, target = wanted_names(reading)
    if not source and not target:
        source = default_source
    if not target:
        target = _only_other(source, available)
    elif not source:
        source = _only_other(target, available)
    has_both = variants_of(source, target, available) and variants_of(target, source, available)
    if has_both and source != target:
        return source, target
    if reading.is_glossary:
        advice = _model_languages(reading)
    else:
        advice = "Name two of them with --source-lang and --target-lang."
    listed = ", ".join(sorted(available))
    raise InputError(f"{display_name(path)} has the languages {listed}. {advice}")


def _only_other(code: str, available: Collection[str]) -> str:
    other_languages = set(map(base_language, available)) - {base_language(code)}
    others = other_languages or set(available) - {code}
    return others.pop() if code and len(others) == 1 else ""


def is_reversed(named: Languages, reading: Reading) -> bool:
    """Whether the user wants the opposite of the direction that a file names."""
    wanted = wanted_names(reading)
    return _agreement(named[::-1], wanted) > _agreement(named, wanted)


def _agreement(named: Languages, wanted: Languages) -> int:
    """A point for each side with the same language, and another for the same region."""
    points = 0
    for code, wanted_code in zip(named, wanted, strict=True):
        if code and base_language(code) == base_language(wanted_code):
            points += 2 if code == wanted_code else 1
    return points


def conflicting_side(named: Languages, reading: Reading) -> int | None:
    """The first side, 0 or 1, for which the file names another language than the user."""
    for side, given in enumerate(given_languages(reading)):
        if named[side] and given and base_language(named[side]) != base_language(given):
            return side
    return None


def check_direction(path: PathLike, named: Languages, reading: Reading) -> None:
    side = conflicting_side(named, reading)
    if side is None:
        return
    fault = f"{display_name(path)} would be read from {describe_direction(named)}"
    if reading.is_glossary:
        raise InputError(f"{fault}. {_model_languages(reading)}")
    flag = ("--source-lang", "--target-lang")[side]
    given = reading.languages[side]
    raise InputError(f"{fault}, but {flag} is {given}. Correct the flags or the file.")


def describe_direction(languages: Languages) -> str:
    source, target = languages
    return f"{source or '?'} to {target or '?'}"


def _model_languages(reading: Reading) -> str:
    if not any(reading.languages):
        return "The model names no languages, so give a table with the terms in its first column."
    return f"The model needs a glossary from {describe_direction(reading.languages)}."
