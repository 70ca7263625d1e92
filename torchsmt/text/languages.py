"""The ways in which files name a language."""

import re

from torchsmt.text.tokenizer import base_language

# The two-letter code, the English name, and the three-letter codes. Others need their short code.
_COMMON = """
ar arabic ara; bg bulgarian bul; bn bengali ben; ca catalan cat; cs czech ces cze; cy welsh cym wel;
da danish dan; de german deu ger; el greek ell gre; en english eng; es spanish spa; et estonian est;
eu basque eus baq; fa persian fas per; fi finnish fin; fr french fra fre; ga irish gle;
he hebrew heb; hi hindi hin; hr croatian hrv; hu hungarian hun; id indonesian ind;
is icelandic isl ice; it italian ita; ja japanese jpn; ko korean kor; lt lithuanian lit;
lv latvian lav; nl dutch nld dut; no norwegian nor; pl polish pol; pt portuguese por;
ro romanian ron rum; ru russian rus; sk slovak slk slo; sl slovenian slv; sv swedish swe;
sw swahili swa; ta tamil tam; th thai tha; tr turkish tur; uk ukrainian ukr; ur urdu urd;
vi vietnamese vie; zh chinese zho chi
"""
_SHORT = {name: code for code, *names in map(str.split, _COMMON.split(";")) for name in names}
_SUBTAGS = r"(?:[-_](?:[A-Za-z]{2,4}|[0-9]{3})){1,2}"
_CODE = re.compile(rf"[a-z]{{2}}|[A-Z]{{2}}|(?:[a-z]{{2,3}}|[A-Z]{{2,3}}){_SUBTAGS}")
_WITH_NOTE = re.compile(r"(.*?) *\((.*)\)")


def language_code(heading: str) -> str:
    """en-us for "EN_us" or "English (en-US)", en for "eng" or "English", and else nothing."""
    heading = heading.strip()
    if noted := _WITH_NOTE.fullmatch(heading):
        name, note = map(language_code, noted.groups())
        return note if note and base_language(note) == (name or note[:2]) else name
    if not (_CODE.fullmatch(heading) or heading.lower() in _SHORT):
        return ""
    language, *subtags = re.split("[-_]", heading.lower())
    return "-".join([_SHORT.get(language, language), *subtags])


def language_key(name: str) -> str:
    """What two names of one language or column have in common."""
    return language_code(name) or name.strip().lower().replace("_", "-")
