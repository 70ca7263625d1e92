"""The ways in which people and files name a language."""

import re
from functools import cache

# Those that a table's header may name in English or by three letters. Others need their short code.
_COMMON = """
ar bg bn ca cs cy da de el en es et eu fa fi fr ga he hi hr hu id is it ja ko lt lv nl no pl pt ro
ru sk sl sv sw ta th tr uk ur vi zh
"""
_SUBTAGS = r"(?:[-_](?:[A-Za-z]{2,4}|[0-9]{3})){1,2}"
_CODE = re.compile(rf"[a-z]{{2}}|[A-Z]{{2}}|(?:[a-z]{{2,3}}|[A-Z]{{2,3}}){_SUBTAGS}")
_WITH_NOTE = re.compile(r"(.*?) *\((.*)\)")


@cache
def base_language(code: str) -> str:
    """The shortest ISO 639 code, without a region: de for de-CH, deu and ger."""
    language = code.lower().replace("_", "-").partition("-")[0]
    if len(language) != 3:
        return language
    from pycountry import languages  # slow to import, and translating does not need it

    entry = languages.get(alpha_3=language) or languages.get(bibliographic=language)
    return getattr(entry, "alpha_2", language)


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
        name, note = map(language_code, noted.groups())
        return note if note and base_language(note) == (name or note[:2]) else name
    if _CODE.fullmatch(heading):
        language, *subtags = re.split("[-_]", heading.lower())
        return "-".join([base_language(language), *subtags])
    return _common_names().get(heading.lower(), "")


def language_key(name: str) -> str:
    """What two names of one language or column have in common."""
    return language_code(name) or name.strip().lower().replace("_", "-")
