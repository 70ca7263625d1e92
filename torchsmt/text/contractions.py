"""Contractions, such as "im" for "in dem", which treebanks split and running text does not."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

Spans = Sequence[tuple[int, int, str]]  # (start, end, the token as written)


@dataclass(frozen=True)
class Contractions:
    """In lower case, with spaces between words. A capital at the start carries over."""

    splits: Mapping[str, str] = field(default_factory=dict)
    joins: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def learn(sentences: Callable[[], Iterable[tuple[Sequence[str], Spans]]]) -> "Contractions":
        """A token is split, and words are joined, if that is so in most of their occurrences.

        `sentences` starts a pass over the text.
        """
        seen = Counter(
            (form.lower(), " ".join(words[a:b]).lower())
            for words, spans in sentences()
            for a, b, form in spans
        )
        texts = ([word.lower() for word in words] for words, _ in sentences())
        sizes = {1} | {parts.count(" ") + 1 for _, parts in seen}
        wanted = {text for pair in seen for text in pair}
        ngrams = (
            " ".join(w[i : i + n]) for w in texts for n in sizes for i in range(len(w) - n + 1)
        )
        plain = Counter(ngram for ngram in ngrams if ngram in wanted) if seen else Counter()
        rarest_first = seen.most_common()[::-1]
        return Contractions(
            {form: parts for (form, parts), count in rarest_first if count > plain[form]},
            {parts: form for (form, parts), count in rarest_first if 2 * count > plain[parts]},
        )

    def split(self, tokens: list[str]) -> list[str]:
        if not self.splits:
            return tokens
        return [word for token in tokens for word in _replaced(token, self.splits).split(" ")]

    def find(self, words: Sequence[str]) -> Iterator[tuple[int, int, str]]:
        """The start and the size of each run of words that is written as one, and that token."""
        sizes = sorted({parts.count(" ") + 1 for parts in self.joins}, reverse=True)
        start = 0
        while start < len(words):
            runs = (" ".join(words[start : start + size]) for size in sizes)
            run = next((run for run in runs if run.lower() in self.joins), None)
            size = run.count(" ") + 1 if run else 1
            if run:
                yield start, size, _replaced(run, self.joins)
            start += size


def _replaced(text: str, table: Mapping[str, str]) -> str:
    new = table.get(text.lower())
    return text if new is None else new[0].upper() + new[1:] if text[0].isupper() else new
