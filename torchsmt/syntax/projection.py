"""Carries trees across word links (Hwa and others 2005), to teach a parser for the other
language."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchsmt.errors import InputError
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.training import UNKNOWN, UNKNOWN_HEAD

Links = Sequence[Sequence[int]]  # (position in the tokens, position in the tree)

_LEAST_LINKED = 0.6  # the share of a tree's words that need a link for it to be projected


def project(tokens: Sequence[str], tree: Tree, links: Links) -> Tree:
    """A partial tree over `tokens`. Unlinked words, and all lemmas and features, are unknown.

    A token stands for the highest word that it is linked to, the first on a tie. If several tokens
    stand for one word, the first takes its place and the others depend on the first.
    """
    stands_for: dict[int, int] = {}
    for token, word in sorted(links, key=lambda link: (-tree.depth(link[1]), -link[1])):
        stands_for[token] = word
    image = {word: token for token, word in sorted(stands_for.items(), reverse=True)}
    size = len(tokens)
    heads = [UNKNOWN_HEAD] * size
    tags = [UNKNOWN] * size
    labels = [UNKNOWN] * size
    absorbed = {word: token for token, word in links} | image
    for token, word in stands_for.items():
        above = tree.heads[word]
        if image[word] != token:
            heads[token] = image[word]
        elif above < 0 or above in absorbed:
            heads[token] = absorbed.get(above, -1)
            labels[token] = tree.labels[word]
        if image[word] == token:
            tags[token] = tree.tags[word]
    blank = (UNKNOWN,) * size
    return Tree(tuple(tokens), blank, tuple(tags), blank, tuple(heads), tuple(labels))


def project_corpus(
    pairs: Iterable[tuple[Sequence[str], Tree, Links]], complete: bool
) -> list[Tree]:
    """The well-linked pairs, projected.

    Without a treebank nothing would teach the words that have no counterpart, mostly particles.
    So `complete` attaches each to its neighbour, on the side where adpositions find their heads.
    """
    trees = [
        project(tokens, tree, links)
        for tokens, tree, links in pairs
        if len({word for _, word in links}) >= _LEAST_LINKED * len(tree)
    ]
    if not complete:
        return trees
    if not trees:
        cause = f"in no pair are {_LEAST_LINKED:.0%} of the tree's words linked"
        raise InputError(
            f"No parser can be learned by projection: {cause}. Give more text or links."
        )
    sides = Counter(
        head < word
        for tree in trees
        for word, (head, label) in enumerate(zip(tree.heads, tree.labels, strict=True))
        if label == "case"
    )
    return [_complete(tree, -1 if sides[True] > sides[False] else 1) for tree in trees]


def _complete(tree: Tree, step: int) -> Tree:
    heads = list(tree.heads)
    labels = list(tree.labels)
    for word, tag in enumerate(tree.tags):
        if tag == UNKNOWN:
            beside = range(word + step, len(tree) if step > 0 else -1, step)
            host = next((other for other in beside if tree.tags[other]), UNKNOWN_HEAD)
            if host >= 0 and tree.labels[host] in ("case", "aux", "cop", "mark", "det", "punct"):
                host = tree.heads[host]  # function words have no dependents
            heads[word] = host if heads[word] == UNKNOWN_HEAD else heads[word]
            labels[word] = "dep"
    tags = tuple(tag or "PART" for tag in tree.tags)
    return replace(tree, tags=tags, heads=tuple(heads), labels=tuple(labels))
