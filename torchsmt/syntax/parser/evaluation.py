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
