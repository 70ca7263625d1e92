"""The vertical n-gram model over graphs (section 3.1 of the dgraph paper)."""

from collections.abc import Iterator

from torchsmt.syntax.graphs import Graph
from torchsmt.text.vocabulary import BOS, EOS, Vocabulary

ROOT, LEAF = BOS, EOS


def relation_symbol(relation: str) -> str:
    """No lemma has a tab, so relations and lemmas can share a vocabulary."""
    return f"\t{relation}"


def events(
    graph: Graph, symbols: Vocabulary, order: int, relations: bool = True
) -> Iterator[tuple[int, ...]]:
    """The n-grams of the unfolded graph. A relation, if wanted, is a node that its children
    share."""
    tree, paths = graph.unfolded(), list[tuple[int, ...]]()
    seen = set()
    for node, (concept, parent) in enumerate(zip(tree.nodes, tree.parents, strict=True)):
        path = (*paths[parent], symbols.add(relation_symbol(concept.relation))) if node else (ROOT,)
        if node and not relations:
            path = paths[parent]
        elif node and (parent, concept.relation) not in seen:
            seen.add((parent, concept.relation))
            yield path[-order:]
        paths.append((*path, symbols.add(concept.lemma))[-order:])
        yield paths[-1]
        if not tree.children[node]:
            yield (*paths[-1], LEAF)[-order:]
