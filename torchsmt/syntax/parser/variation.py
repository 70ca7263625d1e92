"""Rewrites treebank sentences the ways in which they will reach the parser."""

import random
from dataclasses import replace

from torchsmt.syntax.conllu import Tree

_LOWERED = 0.3


def vary(tree: Tree, rng: random.Random) -> Tree:
    """Sometimes lower-cased, and sometimes tokenised as torchsmt or Moses would."""
    if rng.random() < 0.4:
        tree = with_whole_words(tree)
    if rng.random() < 0.25:
        tree = _with_moses_negation(tree)
    if rng.random() < _LOWERED:
        tree = replace(tree, forms=tuple(form.lower() for form in tree.forms))
    return tree


def with_whole_words(tree: Tree) -> Tree:
    """Contractions such as "im" and "du", and hyphenated words, as single tokens.

    Clitics that are merely split off, as in "do n't", stay split.
    """
    forms = tree.forms
    spans = [span for span in tree.contractions if "".join(forms[span[0] : span[1]]) != span[2]]
    for i in range(1, len(tree) - 1):
        linked = i + 1 == tree.heads[i - 1] or i - 1 == tree.heads[i + 1]
        if forms[i] == "-" and linked and forms[i - 1].isalnum() and forms[i + 1].isalnum():
            spans.append((i - 1, i + 2, "".join(forms[i - 1 : i + 2])))
    limit = len(tree)
    for start, end, form in sorted(spans, reverse=True):
        if end <= limit:
            tree = _merge(tree, start, end, form)
            limit = start
    return tree


def _merge(tree: Tree, start: int, end: int, form: str) -> Tree:
    """The new token has the annotation of its topmost word, the first of them on a tie."""
    top = min(range(start, end), key=tree.depth)
    lemma = form.lower() if "-" in form else tree.lemmas[top]

    def column(values: tuple[str, ...], middle: str) -> tuple[str, ...]:
        return *values[:start], middle, *values[end:]

    heads = *tree.heads[:start], tree.heads[top], *tree.heads[end:]
    return Tree(
        column(tree.forms, form),
        column(tree.lemmas, lemma),
        column(tree.tags, tree.tags[top]),
        column(tree.features, tree.features[top]),
        tuple(head if head < start else max(head - (end - start - 1), start) for head in heads),
        column(tree.labels, tree.labels[top]),
    )


def _with_moses_negation(tree: Tree) -> Tree:
    forms = list(tree.forms)
    for i in range(1, len(forms)):
        if forms[i] == "n't":
            forms[i - 1] = f"{forms[i - 1]}n"
            forms[i] = "'t"
    return replace(tree, forms=tuple(forms))
