"""Rewrites treebank sentences the ways in which they will reach the parser."""

import random
from dataclasses import replace

from torchsmt.syntax.conllu import Tree

_WHOLE_WORDS_SHARE = 0.4  # of the sentences, as are the next two
_MOSES_NEGATION_SHARE = 0.25
_LOWER_CASE_SHARE = 0.3


def vary(tree: Tree, rng: random.Random) -> Tree:
    """Return the tree, at times lower-cased, and at times tokenised as torchsmt or Moses would."""
    if rng.random() < _WHOLE_WORDS_SHARE:
        tree = with_whole_words(tree)
    if rng.random() < _MOSES_NEGATION_SHARE:
        tree = _with_moses_negation(tree)
    if rng.random() < _LOWER_CASE_SHARE:
        tree = replace(tree, forms=tuple(form.lower() for form in tree.forms))
    return tree


def with_whole_words(tree: Tree) -> Tree:
    """Return the tree with one token for each hyphenated word and each contraction, such as "im".

    Clitics that are merely split off, as in "do n't", stay split.
    """
    spans = []  # (start, end, the token that replaces those words)
    for start, end, form in tree.contractions:
        if "".join(tree.forms[start:end]) != form:
            spans.append((start, end, form))
    for position in range(1, len(tree) - 1):
        if _is_inner_hyphen(tree, position):
            start = position - 1
            end = position + 2
            spans.append((start, end, "".join(tree.forms[start:end])))

    # From right to left, so that positions stay valid. A span that overlaps a merged one is left.
    merged_from = len(tree)
    for start, end, form in sorted(spans, reverse=True):
        if end <= merged_from:
            tree = _merged(tree, start, end, form)
            merged_from = start
    return tree


def _is_inner_hyphen(tree: Tree, position: int) -> bool:
    """Return whether a hyphen stands there between two words, one the head of the other."""
    if tree.forms[position] != "-":
        return False
    left = position - 1
    right = position + 1
    are_attached = tree.heads[left] == right or tree.heads[right] == left
    return are_attached and tree.forms[left].isalnum() and tree.forms[right].isalnum()


def _merged(tree: Tree, start: int, end: int, form: str) -> Tree:
    """Return the tree with one token in place of the words from `start` up to `end`.

    The new token has the annotation of its topmost word, the first of them on a tie.
    """
    top = min(range(start, end), key=tree.depth)
    lemma = form.lower() if "-" in form else tree.lemmas[top]
    removed = end - start - 1

    def spliced(column: tuple[str, ...], value: str) -> tuple[str, ...]:
        return *column[:start], value, *column[end:]

    def new_position(old_position: int) -> int:
        if old_position < start:
            return old_position
        return max(old_position - removed, start)

    old_heads = [*tree.heads[:start], tree.heads[top], *tree.heads[end:]]
    return Tree(
        forms=spliced(tree.forms, form),
        lemmas=spliced(tree.lemmas, lemma),
        tags=spliced(tree.tags, tree.tags[top]),
        features=spliced(tree.features, tree.features[top]),
        heads=tuple(new_position(head) for head in old_heads),
        labels=spliced(tree.labels, tree.labels[top]),
    )


def _with_moses_negation(tree: Tree) -> Tree:
    """Return the tree with "do n't" cut as Moses cuts it, into "don 't"."""
    forms = list(tree.forms)
    for position in range(1, len(forms)):
        if forms[position] == "n't":
            forms[position - 1] += "n"
            forms[position] = "'t"
    return replace(tree, forms=tuple(forms))
