"""How well parsed trees match annotated ones over the same tokens."""

from collections import Counter
from collections.abc import Sequence

from torchsmt.syntax.conllu import Tree


def accuracies(parsed: Sequence[Tree], gold: Sequence[Tree]) -> dict[str, float]:
    """Return the percentage of all words, punctuation too, that are right in each respect.

    UAS, the unlabelled attachment score, asks for the right head, and LAS also for the right
    label. As in CoNLL 2018, LAS ignores label subtypes.
    """
    correct: Counter[str] = Counter()
    for tree, gold_tree in zip(parsed, gold, strict=True):
        for word in range(len(gold_tree)):
            same_head = tree.heads[word] == gold_tree.heads[word]
            same_label = _main_label(tree.labels[word]) == _main_label(gold_tree.labels[word])
            correct["LAS"] += same_head and same_label
            correct["UAS"] += same_head
            correct["tags"] += tree.tags[word] == gold_tree.tags[word]
            correct["features"] += tree.features[word] == gold_tree.features[word]
            correct["lemmas"] += tree.lemmas[word] == gold_tree.lemmas[word]
    total = sum(map(len, gold))
    return {name: 100 * count / total for name, count in correct.items()}


def _main_label(label: str) -> str:
    """Return the label without its subtype: "nsubj" for "nsubj:pass"."""
    return label.split(":")[0]


def short_sentence_attachment(parsed: Sequence[Tree], gold: Sequence[Tree]) -> dict[str, float]:
    """Return the percentage of right heads for the parsed trees and for two baselines.

    This is the usual test of grammar induction: sentences of up to ten words, without punctuation.
    In the right-branching baseline each word depends on the one before it; in the left, on the
    next.
    """
    correct: Counter[str] = Counter()
    total = 0
    for tree, gold_tree in zip(parsed, gold, strict=True):
        words = [position for position, tag in enumerate(gold_tree.tags) if tag != "PUNCT"]
        if len(words) > 10:
            continue
        total += len(words)
        previous_words = [-1, *words]
        next_words = [*words[1:], -1]
        for previous_word, word, next_word in zip(previous_words, words, next_words, strict=False):
            gold_head = gold_tree.heads[word]
            correct["UAS"] += tree.heads[word] == gold_head
            correct["left-branching"] += next_word == gold_head
            correct["right-branching"] += previous_word == gold_head
    return {name: 100 * count / total for name, count in correct.items()}
