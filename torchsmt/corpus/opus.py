"""A zip with a file for each language, line for line, as OPUS has them: Books.de-en.de and
Books.de-en.en."""

import re
from collections.abc import Iterator, Sequence

from torchsmt.corpus.direction import choose_languages, variants_of, wanted_names
from torchsmt.corpus.pairs import Pair, PairFile, Reading
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.languages import language_code, languages_named
from torchsmt.text.reading import (
    PathLike,
    ZipMember,
    display_name,
    has_suffix,
    list_members,
    plain_name,
    read_lines,
    require_same_length,
)

# Suffixes of other files that would pass for codes of languages.
_NOT_LANGUAGES = ".ids", ".xml", ".tsv", ".csv", ".tmx", ".xlf", ".po", ".md", ".py", ".log", ".doc"


def open_opus(path: PathLike, members: Sequence[ZipMember], reading: Reading) -> PairFile:
    """The direction is the user's, or else the one in the files' names."""
    named_members = [(_language_of(member), member) for member in members]
    named_members = [(code, member) for code, member in named_members if code]
    language_to_member = dict(named_members)
    if len(language_to_member) < 2 or len(language_to_member) < len(named_members):
        raise InputError(
            f"{display_name(path)} is a zip of {list_members(members)}. It must have one file "
            "with both sides, or one for each language, named like corpus.de and corpus.en."
        )
    default_source = "" if any(wanted_names(reading)) else _source_in_names(language_to_member)
    source, target = choose_languages(path, language_to_member, default_source, reading)
    source_file = language_to_member[variants_of(source, target, language_to_member)[0]]
    target_file = language_to_member[variants_of(target, source, language_to_member)[0]]
    log.info("%s: reading %s to %s", display_name(path), source_file.name, target_file.name)
    require_same_length(
        (display_name(source_file), _line_numbers(source_file, reading)),
        (display_name(target_file), _line_numbers(target_file, reading)),
    )

    def pairs() -> Iterator[Pair]:
        source_lines = read_lines(source_file, reading.encoding)
        target_lines = read_lines(target_file, reading.encoding)
        for number, lines in enumerate(zip(source_lines, target_lines, strict=False), 1):
            yield Pair(number, *lines)

    return PairFile(path, pairs, (source, target))


def _line_numbers(member: ZipMember, reading: Reading) -> range:
    return range(sum(1 for _ in read_lines(member, reading.encoding)))


def _language_of(member: ZipMember) -> str:
    """From a name like corpus.de, corpus.pt_br, train_de.txt or German.txt."""
    if has_suffix(member, *_NOT_LANGUAGES):
        return ""
    ending = plain_name(member).removesuffix(".txt").rpartition(".")[2]
    code = language_code(ending)
    if code and languages_named(code.partition("-")[0]):
        return code
    last_word = re.split("[-_ ]", ending)[-1]
    return next(iter(languages_named(last_word)), "")


def _source_in_names(language_to_member: dict[str, ZipMember]) -> str:
    """The language that opens a pair such as de-en in its file's name, or nothing."""
    for language, member in language_to_member.items():
        stem, _, ending = plain_name(member).removesuffix(".txt").rpartition(".")
        if re.search(rf"(?:^|[._]){re.escape(ending)}-", stem):
            return language
    return ""
