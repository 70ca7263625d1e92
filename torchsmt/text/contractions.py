"""Contractions, such as "im" for "in dem", which treebanks split and running text does not."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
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

    def join(self, words: list[str]) -> list[str]:
        sizes = sorted({parts.count(" ") + 1 for parts in self.joins}, reverse=True)
        tokens = []
        i = 0
        while i < len(words):
            size = next((n for n in sizes if " ".join(words[i : i + n]).lower() in self.joins), 1)
            tokens.append(_replaced(" ".join(words[i : i + size]), self.joins))
            i += size
        return tokens


def _replaced(text: str, table: Mapping[str, str]) -> str:
    new = table.get(text.lower())
    return text if new is None else new[0].upper() + new[1:] if text[0].isupper() else new
