"""Carries trees across word links (Hwa and others 2005), to train another language's parser.

Here a *word* belongs to the given tree, and a *token* to the sentence that it is projected onto.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchsmt.errors import InputError
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.training import UNKNOWN, UNKNOWN_HEAD

Links = Sequence[Sequence[int]]  # (position in the tokens, position in the tree)

_LEAST_LINKED = 0.6  # the share of a tree's words that need a link for it to be projected
_FUNCTION_LABELS = "case", "aux", "cop", "mark", "det", "punct"


def project(tokens: Sequence[str], tree: Tree, links: Links) -> Tree:
    """Return a partial tree over `tokens`.

    Unlinked tokens, and all lemmas and features, are unknown.

    A token stands for the highest word that it is linked to, the first on a tie. If several tokens
    stand for one word, the first takes its place and the others depend on the first.
    """
    # In each of these dictionaries, a later entry replaces an earlier one.
    deepest_first = sorted(links, key=lambda link: (-tree.depth(link[1]), -link[1]))
    token_to_word = {token: word for token, word in deepest_first}
    last_token_first = sorted(token_to_word.items(), reverse=True)
    word_to_token = {word: token for token, word in last_token_first}
    # A linked word that no token stands for hands its dependents to a token that it is linked to.
    head_to_token = {word: token for token, word in links} | word_to_token

    heads = [UNKNOWN_HEAD] * len(tokens)
    tags = [UNKNOWN] * len(tokens)
    labels = [UNKNOWN] * len(tokens)
    for token, word in token_to_word.items():
        if word_to_token[word] != token:
            heads[token] = word_to_token[word]
            continue
        tags[token] = tree.tags[word]
        head = tree.heads[word]
        if head < 0 or head in head_to_token:
            heads[token] = head_to_token.get(head, -1)
            labels[token] = tree.labels[word]
    unknown = (UNKNOWN,) * len(tokens)
    return Tree(
        forms=tuple(tokens),
        lemmas=unknown,
        tags=tuple(tags),
        features=unknown,
        heads=tuple(heads),
        labels=tuple(labels),
    )


def project_corpus(
    pairs: Iterable[tuple[Sequence[str], Tree, Links]], complete: bool
) -> list[Tree]:
    """Return the projected tree of each pair that has enough links.

    Without a treebank nothing would teach the tokens that have no counterpart, mostly particles.
    So `complete` attaches each to its neighbour, on the side where adpositions find their heads.
    """
    trees = []
    for tokens, tree, links in pairs:
        linked_words = {word for _, word in links}
        if len(linked_words) >= _LEAST_LINKED * len(tree):
            trees.append(project(tokens, tree, links))
    if not complete:
        return trees
    if not trees:
        cause = f"in no pair are {_LEAST_LINKED:.0%} of the tree's words linked"
        raise InputError(
            f"No parser can be learned by projection: {cause}. Give more text or links."
        )
    direction = _adposition_head_direction(trees)
    return [_completed(tree, direction) for tree in trees]


def _adposition_head_direction(trees: Sequence[Tree]) -> int:
    """Return -1 if most adpositions have their head on the left, and 1 otherwise."""
    directions: Counter[int] = Counter()
    for tree in trees:
        for token, label in enumerate(tree.labels):
            if label == "case":
                direction = -1 if tree.heads[token] < token else 1
                directions[direction] += 1
    return -1 if directions[-1] > directions[1] else 1


def _completed(tree: Tree, direction: int) -> Tree:
    """Return the tree with each untagged token as a particle, attached if it had no head."""
    heads = list(tree.heads)
    labels = list(tree.labels)
    for token, tag in enumerate(tree.tags):
        if tag == UNKNOWN:
            labels[token] = "dep"
            if heads[token] == UNKNOWN_HEAD:
                heads[token] = _neighbouring_head(tree, token, direction)
    tags = tuple(tag or "PART" for tag in tree.tags)
    return replace(tree, tags=tags, heads=tuple(heads), labels=tuple(labels))


def _neighbouring_head(tree: Tree, token: int, direction: int) -> int:
    """Return the nearest tagged token in that direction, or `UNKNOWN_HEAD` if there is none.

    Function words have no dependents, so such a neighbour gives way to its head.
    """
    end = len(tree) if direction > 0 else -1
    for neighbour in range(token + direction, end, direction):
        if tree.tags[neighbour] == UNKNOWN:
            continue
        if tree.labels[neighbour] in _FUNCTION_LABELS:
            return tree.heads[neighbour]
        return neighbour
    return UNKNOWN_HEAD
