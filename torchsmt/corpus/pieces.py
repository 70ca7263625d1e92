"""Text steps on a whole corpus. Each distinct word is split once."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence

from torchsmt.imports import users_fault
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle
from torchsmt.text.steps import TextStep, split_word
from torchsmt.text.subwords import Subwords
from torchsmt.text.vocabulary import RESERVED, Vocabulary


def word_counts(corpus: Bundle, side: str) -> Counter[str]:
    words = Vocabulary.from_tensor(corpus[f"{side}_vocabulary"]).words
    counts = corpus.ragged(side).values.bincount().tolist()
    return Counter({word: count for word, count in zip(words, counts, strict=False) if count})


def unknown_share(sentences: Iterable[Sequence[str]], corpus: Bundle, side: str) -> float:
    """The share of the sentences' words that this side of the corpus lacks. Signs do not count."""
    known = word_counts(corpus, side)
    words = [word for sentence in sentences for word in sentence if any(map(str.isalpha, word))]
    return sum(word not in known for word in words) / max(len(words), 1)


def learn_steps(
    classes: Sequence[type[TextStep]], subwords: int, corpus: Bundle, side: str
) -> list[TextStep]:
    """Each step learns from the pieces that those before it make. The last cuts what they leave
    into so many `subwords`, unless that is 0."""
    steps: list[TextStep] = []
    counts = word_counts(corpus, side) if classes or subwords else Counter()
    for step_class in classes:
        try:
            learned = json.loads(json.dumps(step_class.learn(counts)))
        except TypeError as error:
            raise users_fault(f"{step_class.name} must learn JSON values", error) from None
        steps.append(step_class(learned))
        words = counts
        counts = Counter()
        for word, count in words.items():
            for piece in split_word(steps[-1:], word):
                counts[piece] += count
    return [*steps, Subwords(Subwords.learn(counts, subwords))] if subwords else steps


def piece_table(words: Vocabulary, steps: Sequence[TextStep], pieces: Vocabulary) -> Ragged:
    """Each word as the ids of `pieces`, which the new ones join."""
    rows = [[number] for number in range(len(RESERVED))]
    rows += [[pieces.add(piece) for piece in split_word(steps, word)] for word in words]
    return Ragged.from_lists(rows)
