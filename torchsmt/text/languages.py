"""The ways in which people and files name a language."""

import gettext
import re
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import product
from pathlib import Path

# Their English names and three-letter codes are not mistaken for words. Those of others can be.
_COMMON = """
ar bg bn ca cs cy da de el en es et eu fa fi fr ga he hi hr hu id is it ja ko lt lv nl no pl pt ro
ru sk sl sv sw ta th tr uk ur vi zh
"""
_SUBTAGS = r"(?:[-_](?:[A-Za-z]{2,4}|[0-9]{3})){1,2}"
_CODE = re.compile(rf"[a-z]{{2}}|[A-Z]{{2}}|(?:[a-z]{{2,3}}|[A-Z]{{2,3}}){_SUBTAGS}")
_WITH_NOTE = re.compile(r"(.*?) *\((.*)\)")
_CATALOGUES = "*/LC_MESSAGES/iso639-3.mo"
_OTHER_NAMES = {  # everyday names that the standard and its translations lack
    "el": "greek griechisch grec griego greco grego grieks grecki греческий ελληνικά",
    "es": "castilian castellano",
    "fa": "farsi",
    "ms": "melayu",
    "no": "norsk",
    "sw": "kiswahili",
    "zh": "mandarin 简体中文 繁體中文",
}


@lru_cache(maxsize=1024)
def base_language(code: str) -> str:
    """The shortest ISO 639 code, without a region: de for de-CH, deu and ger."""
    language = code.lower().replace("_", "-").partition("-")[0]
    if len(language) != 3:
        return language
    from pycountry import languages  # slow to import, and translating does not need it

    entry = languages.get(alpha_3=language) or languages.get(bibliographic=language)
    return getattr(entry, "alpha_2", language)


def language_name(code: str) -> str:
    """In English, or else the code itself."""
    names = (name for name, own in _english_names().items() if own == base_language(code))
    return _without_note(next(names, code)).strip()


@cache
def _common_names() -> dict[str, str]:
    from pycountry import languages

    names = {"greek": "el", "swahili": "sw"}  # the standard has longer names for these
    for code in _COMMON.split():
        for field in "name", "alpha_3", "bibliographic":
            names[getattr(languages.get(alpha_2=code), field, code).lower()] = code
    return names


def language_code(heading: str) -> str:
    """en-us for "EN_us" or "English (en-US)", en for "eng" or "English", and else nothing."""
    heading = heading.strip()
    if noted := _WITH_NOTE.fullmatch(heading):
        name = language_code(noted[1])
        note = language_code(noted[2])
        return note if note and base_language(note) == (name or note[:2]) else name
    if _CODE.fullmatch(heading):
        language, *subtags = re.split("[-_]", heading.lower())
        return "-".join([base_language(language), *subtags])
    return _common_names().get(heading.lower(), "")


def language_key(name: str) -> str:
    """What two names of one language or column have in common."""
    return language_code(name) or name.strip().lower().replace("_", "-")


def is_common(code: str) -> bool:
    return base_language(code) in _COMMON.split()


@lru_cache(maxsize=1024)
def languages_named(name: str) -> tuple[str, ...]:
    """The ISO 639 languages that a code, or a name in any language, may stand for.

    Those with a two-letter code come first: ("de",) for "Allemand", ("sw", "swh") for "Swahili".
    Many ordinary words are also the code or the name of some language.
    """
    name = _without_note(name)
    if not any(map(str.isalpha, name)):
        return ()
    codes = _standard_names().get(_folded(name), set())
    if not codes and not (name.isascii() and len(name) < 3):
        codes = _translated(name)
    if not codes and name.endswith("文"):  # Chinese has both 德文 and 德语 for German
        codes = _translated(f"{name[:-1]}语") | _translated(f"{name[:-1]}語")
    return tuple(sorted(codes, key=lambda code: (len(code), code)))


def _without_note(name: str) -> str:
    return name.partition("(")[0].strip()


def _folded(name: str) -> str:
    return name.replace("İ", "I").casefold().replace("ı", "i")


@cache
def _standard_names() -> dict[str, set[str]]:
    """From each code and English name to its languages."""
    from pycountry import languages

    name_to_codes: dict[str, set[str]] = {}
    for entry in languages:
        code = getattr(entry, "alpha_2", entry.alpha_3)
        for field in "alpha_2", "alpha_3", "bibliographic", "name", "common_name", "inverted_name":
            if name := getattr(entry, field, ""):
                name_to_codes.setdefault(_folded(_without_note(name)), set()).add(code)
    for code, names in _OTHER_NAMES.items():
        for name in names.split():
            name_to_codes.setdefault(_folded(name), set()).add(code)
    return name_to_codes


def _translated(name: str) -> set[str]:
    """The languages that have this name in some translation of the standard."""
    codes = set[str]()
    for catalogue in _catalogues_with(name):
        codes |= _translated_names(catalogue).get(_folded(name), set())
    return codes


def _catalogues_with(name: str) -> Iterator[Path]:
    """Searching the bytes of all catalogues takes far less time than loading them."""
    from pycountry import LOCALES_DIR

    turkish = name[0] + name[1:].replace("I", "ı").replace("İ", "i").lower()
    cases = {name, name.lower(), name.capitalize(), name.title(), turkish}
    spellings = [case.encode(errors="replace") for case in cases]
    for catalogue in Path(LOCALES_DIR).glob(_CATALOGUES):
        content = catalogue.read_bytes()
        present = [spelling for spelling in spellings if spelling in content]
        # Entries stand between NULs, and read like "Spanisch (Kastilisch)" or "中文; 汉语".
        entries = product([b"\0", b"; "], present, [b"\0", b";", b" ("])
        if any(b"".join(entry) in content for entry in entries):
            yield catalogue


@lru_cache(maxsize=8)
def _translated_names(catalogue: Path) -> dict[str, set[str]]:
    with catalogue.open("rb") as stream:
        translations = gettext.GNUTranslations(stream)
    name_to_codes: dict[str, set[str]] = {}
    for english, code in _english_names().items():
        translation = translations.gettext(english)
        if translation != english:
            for name in translation.split(";"):
                name_to_codes.setdefault(_folded(_without_note(name)), set()).add(code)
    return name_to_codes


@cache
def _english_names() -> dict[str, str]:
    """From the names that the catalogues translate to their codes."""
    from pycountry import languages

    return {entry.name: getattr(entry, "alpha_2", entry.alpha_3) for entry in languages}
