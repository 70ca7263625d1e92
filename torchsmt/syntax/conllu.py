"""The CoNLL-U format, and CoNLL-X, whose first eight columns mean the same."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from torchsmt.errors import InputError
from torchsmt.text.reading import PathLike, line_error

_NOT_A_WORD = re.compile(r"[0-9]{1,9}[-.][0-9]{1,9}")  # a multiword token's range, or an empty node
_WORD_LINE = re.compile(r"(?:1|1-\d+|0\.1)(?:\t[^\t]+){9}")


@dataclass(frozen=True)
class Tree:
    """One entry a word. `heads` are 0-based positions, and -1 marks a root."""

    forms: tuple[str, ...]
    lemmas: tuple[str, ...]
    tags: tuple[str, ...]
    features: tuple[str, ...]
    heads: tuple[int, ...]
    labels: tuple[str, ...]
    contractions: tuple[tuple[int, int, str], ...] = ()  # (start, end, the token as written)

    def __len__(self) -> int:
        return len(self.forms)

    def depth(self, word: int) -> int:
        steps = 0
        while (word := self.heads[word]) >= 0:
            steps += 1
        return steps


def is_first_word(line: str) -> bool:
    """Whether the line can be the first word of a CoNLL-U sentence, and hardly a line of text."""
    return _WORD_LINE.fullmatch(line) is not None


def is_metadata(line: str) -> bool:
    return re.match(r"#\s*(\S+( id)?\s*=|newdoc|newpar)", line) is not None


def parse_conllu(lines: Iterable[str], path: PathLike) -> Iterator[tuple[int, Tree]]:
    """Each tree with the number of its first line. `path` names the source in errors."""
    rows: list[tuple[int, str]] = []
    count = 0
    name = ""
    for number, line in enumerate(_then_blank(lines), 1):
        if line.startswith("#"):
            if match := re.match(r"#\s*sent_id\s*=\s*(.+)", line):
                name = f" ({match[1].strip()})"
        elif line.strip():
            rows.append((number, line))
        elif rows:
            count += 1
            yield rows[0][0], _build(rows, path, f"sentence {count}{name}")
            rows = []
            name = ""


def _then_blank(lines: Iterable[str]) -> Iterator[str]:
    yield from lines
    yield ""


def _build(rows: Sequence[tuple[int, str]], path: PathLike, sentence: str) -> Tree:
    def error(number: int, cause: str) -> InputError:
        return line_error(path, number, f"in {sentence}, {cause}")

    words: list[list[str]] = []
    numbers = []
    contractions = []
    for number, line in rows:
        fields = [" ".join(field.split()) for field in line.strip().split("\t")]
        if _NOT_A_WORD.fullmatch(fields[0]):
            first, dash, last = fields[0].partition("-")
            if dash and len(fields) > 1 and int(first) == len(words) + 1 < int(last):
                contractions.append((len(words), int(last), fields[1]))
            continue
        if not 8 <= len(fields) <= 10:
            raise error(number, f"expected 10 columns with tabs between, but found {len(fields)}.")
        if fields[0] != str(len(words) + 1):
            raise error(number, f"expected word number {len(words) + 1}, but found '{fields[0]}'.")
        if not fields[1]:
            raise error(number, "the word is empty.")
        words.append([field or "_" for field in fields])
        numbers.append(number)
    if not words:
        raise error(rows[0][0], "there are no words.")
    for number, word in zip(numbers, words, strict=True):
        if not (re.fullmatch("[0-9]{1,9}", word[6]) and int(word[6]) <= len(words)):
            raise error(number, f"the head '{word[6]}' is not a number from 0 to {len(words)}.")
    heads = tuple(int(word[6]) - 1 for word in words)
    if (looped := _word_on_cycle(heads)) is not None:
        raise error(
            numbers[looped], f"word {looped + 1} is its own ancestor: the heads form a cycle."
        )
    _, forms, lemmas, tags, _, features, _, labels = zip(*(word[:8] for word in words), strict=True)
    lemmas = tuple(
        form if lemma == "_" else lemma for form, lemma in zip(forms, lemmas, strict=True)
    )
    inside = tuple(span for span in contractions if span[1] <= len(words))
    return Tree(forms, lemmas, tags, features, heads, labels, inside)


def format_conllu(tree: Tree, comments: Sequence[str] = ()) -> str:
    """The lines of one sentence, with the blank line that ends it."""
    lines = [f"# {' '.join(comment.split())}" for comment in comments]
    written = {
        start: f"{start + 1}-{end}\t{form}" + "\t_" * 8 for start, end, form in tree.contractions
    }
    for i, form in enumerate(tree.forms):
        if i in written:
            lines.append(written[i])
        word = i + 1, form, tree.lemmas[i], tree.tags[i], "_", tree.features[i]
        lines.append("\t".join(map(str, (*word, tree.heads[i] + 1, tree.labels[i], "_", "_"))))
    return "\n".join([*lines, "", ""])


def _word_on_cycle(heads: Sequence[int]) -> int | None:
    first_walk = [-1] * len(heads)
    for start in range(len(heads)):
        word = start
        while word >= 0 and first_walk[word] < 0:
            first_walk[word] = start
            word = heads[word]
        if word >= 0 and first_walk[word] == start:
            return word
    return None
