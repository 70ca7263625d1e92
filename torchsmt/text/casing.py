"""Truecasing: a sentence's first word takes the case that it has inside sentences."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

_SENTENCE_ENDS = {".", "!", "?"}


def sentence_starts(tokens: Sequence[str]) -> Iterator[int]:
    """The position of the first word of each sentence in a line."""
    waiting = True
    for position, token in enumerate(tokens):
        if token in _SENTENCE_ENDS:
            waiting = True
        elif waiting and any(map(str.isalnum, token)):
            waiting = False
            yield position


class Truecaser:
    """`lowered` are the capitalised forms that are lower case inside sentences."""

    def __init__(self, lowered: Iterable[str] = (), capitalizes: bool = False) -> None:
        self.lowered = frozenset(lowered)
        self.capitalizes = capitalizes

    @staticmethod
    def count(sentences: Iterable[Sequence[str]]) -> tuple[Counter[str], Counter[str]]:
        """All words, and those that open a sentence."""
        everywhere: Counter[str] = Counter()
        first: Counter[str] = Counter()
        for tokens in sentences:
            everywhere.update(tokens)
            first.update(tokens[position] for position in sentence_starts(tokens))
        return everywhere, first

    @staticmethod
    def learn(everywhere: Counter[str], first: Counter[str]) -> "Truecaser":
        inside = everywhere - first
        capitalized = {_capitalize(word): word for word in sorted(everywhere) if word[0].islower()}
        lowered = (form for form, word in capitalized.items() if inside[word] >= inside[form])
        upper = sum(count for word, count in first.items() if word[0].isupper())
        return Truecaser(lowered, capitalizes=2 * upper > first.total())

    def truecase(self, tokens: Sequence[str]) -> list[str]:
        cased = list(tokens)
        for position in sentence_starts(tokens):
            word = tokens[position]
            if word in self.lowered:
                cased[position] = word[0].lower()[0] + word[1:]  # İ lowers to two characters
        return cased

    def restore(self, tokens: Sequence[str], verbatim: Collection[int] = ()) -> list[str]:
        """Capitalise sentence starts, but for positions in `verbatim` and words like "iPhone"."""
        cased = list(tokens)
        for position in sentence_starts(tokens) if self.capitalizes else ():
            word = tokens[position]
            if position not in verbatim and word.islower() and not any(c in word for c in "/@"):
                cased[position] = _capitalize(word)
        return cased


def _capitalize(word: str) -> str:
    return word[0].title() + word[1:]
