"""How well parsed trees match annotated ones over the same tokens."""

from collections import Counter
from collections.abc import Sequence

from torchsmt.syntax.conllu import Tree


def accuracies(parsed: Sequence[Tree], gold: Sequence[Tree]) -> dict[str, float]:
    """Percentages over all words, punctuation too. As in CoNLL 2018, LAS ignores label subtypes."""
    right: Counter[str] = Counter()
    for ours, theirs in zip(parsed, gold, strict=True):
        for i in range(len(theirs)):
            attached = ours.heads[i] == theirs.heads[i]
            right["LAS"] += (
                attached and ours.labels[i].split(":")[0] == theirs.labels[i].split(":")[0]
            )
            right["UAS"] += attached
            right["tags"] += ours.tags[i] == theirs.tags[i]
            right["features"] += ours.features[i] == theirs.features[i]
            right["lemmas"] += ours.lemmas[i] == theirs.lemmas[i]
    words = sum(map(len, gold))
    return {name: 100 * count / words for name, count in right.items()}


def short_sentence_attachment(parsed: Sequence[Tree], gold: Sequence[Tree]) -> dict[str, float]:
    """The usual test of grammar induction: sentences of up to ten words, without punctuation.

    In the right-branching baseline each word depends on the one before it; in the left, on the
    next.
    """
    right: Counter[str] = Counter()
    total = 0
    for ours, theirs in zip(parsed, gold, strict=True):
        words = [i for i, tag in enumerate(theirs.tags) if tag != "PUNCT"]
        if len(words) <= 10:
            total += len(words)
            for before, word, after in zip([-1, *words], words, [*words[1:], -1], strict=False):
                right["UAS"] += ours.heads[word] == theirs.heads[word]
                right["left-branching"] += after == theirs.heads[word]
                right["right-branching"] += before == theirs.heads[word]
    return {name: 100 * count / total for name, count in right.items()}
