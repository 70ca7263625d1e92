"""The CoNLL-U format, and CoNLL-X, whose first eight columns mean the same."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from torchsmt.errors import InputError
from torchsmt.text.reading import PathLike, line_error

_NOT_A_WORD = re.compile(r"[0-9]{1,9}[-.][0-9]{1,9}")  # a multiword token's range, or an empty node
_WORD_LINE = re.compile(r"(?:1|1-\d+|0\.1)(?:\t[^\t]+){9}")
_ID = 0  # the places of the columns that are read
_FORM = 1
_LEMMA = 2
_TAG = 3
_FEATURES = 5
_HEAD = 6
_LABEL = 7


@dataclass(frozen=True)
class Tree:
    """A sentence's annotation, with one entry a word in each column.

    `heads` are 0-based positions, and -1 marks a root: "The dog sleeps" has (1, 2, -1).
    """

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
        """Return the number of arcs between the word and its root."""
        depth = 0
        ancestor = self.heads[word]
        while ancestor >= 0:
            depth += 1
            ancestor = self.heads[ancestor]
        return depth


def is_first_word(line: str) -> bool:
    """Return whether the line can be the first word of a CoNLL-U sentence, and hardly text."""
    return _WORD_LINE.fullmatch(line) is not None


def is_metadata(line: str) -> bool:
    """Return whether the line is a CoNLL-U comment such as "# sent_id = 1" or "# newdoc"."""
    return re.match(r"#\s*(\S+( id)?\s*=|newdoc|newpar)", line) is not None


def parse_conllu(lines: Iterable[str], path: PathLike) -> Iterator[tuple[int, Tree]]:
    """Yield the number of each tree's first line, and the tree.

    `path` names the source in errors.
    """
    numbered_lines: list[tuple[int, str]] = []  # of the sentence being read
    sentence_number = 0
    id_in_brackets = ""
    for line_number, line in enumerate(_then_blank(lines), 1):
        if line.startswith("#"):
            sentence_id = re.match(r"#\s*sent_id\s*=\s*(.+)", line)
            if sentence_id:
                id_in_brackets = f" ({sentence_id[1].strip()})"
        elif line.strip():
            numbered_lines.append((line_number, line))
        elif numbered_lines:
            sentence_number += 1
            reader = _SentenceReader(path, f"sentence {sentence_number}{id_in_brackets}")
            first_line_number, _ = numbered_lines[0]
            yield first_line_number, reader.read(numbered_lines)
            numbered_lines = []
            id_in_brackets = ""


def _then_blank(lines: Iterable[str]) -> Iterator[str]:
    yield from lines
    yield ""


class _SentenceReader:
    """Checks the lines of one sentence and makes its tree. `name` names it in errors."""

    def __init__(self, path: PathLike, name: str) -> None:
        self.path = path
        self.name = name
        self.words: list[list[str]] = []  # the fields of each word
        self.line_numbers: list[int] = []  # of each word
        self.contractions: list[tuple[int, int, str]] = []

    def read(self, numbered_lines: Sequence[tuple[int, str]]) -> Tree:
        for line_number, line in numbered_lines:
            fields = [" ".join(field.split()) for field in line.strip().split("\t")]
            if _NOT_A_WORD.fullmatch(fields[_ID]):
                self._add_if_contraction(fields)
            else:
                self._add_word(line_number, fields)
        if not self.words:
            first_line_number, _ = numbered_lines[0]
            raise self._error(first_line_number, "there are no words.")

        columns = list(zip(*(fields[: _LABEL + 1] for fields in self.words), strict=True))
        lemmas = tuple(
            form if lemma == "_" else lemma
            for form, lemma in zip(columns[_FORM], columns[_LEMMA], strict=True)
        )
        contractions = tuple(
            (start, end, form) for start, end, form in self.contractions if end <= len(self.words)
        )
        return Tree(
            forms=columns[_FORM],
            lemmas=lemmas,
            tags=columns[_TAG],
            features=columns[_FEATURES],
            heads=self._checked_heads(columns[_HEAD]),
            labels=columns[_LABEL],
            contractions=contractions,
        )

    def _add_if_contraction(self, fields: list[str]) -> None:
        """Keep a range of several words that starts at the next one: "3-4 im" is (2, 4, "im")."""
        first_word, dash, last_word = fields[_ID].partition("-")
        if not dash or len(fields) <= _FORM:
            return
        next_word = len(self.words) + 1
        if int(first_word) == next_word and int(last_word) > next_word:
            self.contractions.append((len(self.words), int(last_word), fields[_FORM]))

    def _add_word(self, line_number: int, fields: list[str]) -> None:
        if not 8 <= len(fields) <= 10:
            cause = f"expected 10 columns with tabs between, but found {len(fields)}."
            raise self._error(line_number, cause)
        next_word = len(self.words) + 1
        if fields[_ID] != str(next_word):
            cause = f"expected word number {next_word}, but found '{fields[_ID]}'."
            raise self._error(line_number, cause)
        if not fields[_FORM]:
            raise self._error(line_number, "the word is empty.")
        self.words.append([field or "_" for field in fields])
        self.line_numbers.append(line_number)

    def _checked_heads(self, column: Sequence[str]) -> tuple[int, ...]:
        """Return the heads as 0-based positions, if they are in range and form no cycle."""
        for line_number, head in zip(self.line_numbers, column, strict=True):
            if not (re.fullmatch("[0-9]{1,9}", head) and int(head) <= len(column)):
                cause = f"the head '{head}' is not a number from 0 to {len(column)}."
                raise self._error(line_number, cause)
        heads = tuple(int(head) - 1 for head in column)
        word = _word_on_cycle(heads)
        if word is not None:
            cause = f"word {word + 1} is its own ancestor: the heads form a cycle."
            raise self._error(self.line_numbers[word], cause)
        return heads

    def _error(self, line_number: int, cause: str) -> InputError:
        return line_error(self.path, line_number, f"in {self.name}, {cause}")


def format_conllu(tree: Tree, comments: Sequence[str] = (), text: str = "") -> str:
    """Return the lines of one sentence, with the blank line that ends it.

    With the `text` that it was parsed from, it says where that has no spaces.
    """
    tokens = _written_tokens(tree)
    text = " ".join(text.split())
    if text and text.replace(" ", "") != "".join(tokens.values()).replace(" ", ""):
        text = " ".join(tokens.values())  # the tokeniser has left something out
    misc = dict.fromkeys(_without_space_after(tokens, text), "SpaceAfter=No") if text else {}
    comments = [*comments, f"text = {text}"] if text else comments
    lines = [f"# {' '.join(comment.split())}" for comment in comments]
    contraction_lines = {
        start: f"{start + 1}-{end}\t{form}" + "\t_" * 7 + f"\t{misc.pop(start, '_')}"
        for start, end, form in tree.contractions
    }
    for word, form in enumerate(tree.forms):
        if word in contraction_lines:
            lines.append(contraction_lines[word])
        fields = [
            word + 1,
            form,
            tree.lemmas[word],
            tree.tags[word],
            "_",  # XPOS
            tree.features[word],
            tree.heads[word] + 1,
            tree.labels[word],
            "_",  # DEPS
            misc.get(word, "_"),
        ]
        lines.append("\t".join(map(str, fields)))
    return "\n".join([*lines, "", ""])


def _written_tokens(tree: Tree) -> dict[int, str]:
    """Return the tokens by their first words: a contraction stands for its words."""
    tokens = dict(enumerate(tree.forms))
    for start, end, form in tree.contractions:
        tokens[start] = form
        for word in range(start + 1, end):
            del tokens[word]
    return tokens


def _without_space_after(tokens: dict[int, str], text: str) -> Iterator[int]:
    """Yield the first words of the tokens that the next one touches. Together they spell `text`."""
    letters = [place for place, letter in enumerate(text) if letter != " "]
    done = 0
    for word, token in list(tokens.items())[:-1]:
        done += len(token.replace(" ", ""))
        if letters[done] == letters[done - 1] + 1:
            yield word


def _word_on_cycle(heads: Sequence[int]) -> int | None:
    """Return a word that is its own ancestor, or None.

    A walk goes up from each word until it meets a visited one. If it visited that word itself, it
    has gone round a cycle.
    """
    visited_from = [-1] * len(heads)  # for each word, the start of the walk that first reached it
    for start in range(len(heads)):
        word = start
        while word >= 0 and visited_from[word] < 0:
            visited_from[word] = start
            word = heads[word]
        if word >= 0 and visited_from[word] == start:
            return word
    return None
