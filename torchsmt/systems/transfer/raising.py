"""Moves a source node up to its grandparent where its translation usually stands.

Annotation schemes and languages disagree on such attachments, as when "from Boston" depends on "to
Denver" on one side and on "flight" on the other. Small mappings cannot mend that.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

from torchsmt.generate.choices import Choices
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.graphs import Analysis, Concept, Graph, analyze

_RAISE, _STAY = "raise", "stay"


def _context(child: Concept, parent: Concept) -> list[str]:
    return [f"{child.relation} {parent.tag}", f"{child.tag} {parent.relation}", parent.lemma]


def learn_raising(pairs: Iterable[tuple[Graph, Graph, dict[int, int]]]) -> Choices:
    """From (source, target, partner of each aligned source node)."""
    events = []
    for source, target, partner in pairs:
        for node, image in partner.items():
            if (parent := source.parents[node]) > 0 and parent in partner:
                are_siblings = target.parents[image] == target.parents[partner[parent]]
                events.append(
                    (
                        _context(source.nodes[node], source.nodes[parent]),
                        _RAISE if are_siblings else _STAY,
                    )
                )
    return Choices.learn(events)


def analyze_raised(
    tree: Tree, raising: Choices, content: Collection[int] = (), absorbed: Collection[int] = ()
) -> Analysis:
    analysis = analyze(tree, content, absorbed)
    nodes, parents, heads = analysis.graph.nodes, list(analysis.graph.parents), list(tree.heads)
    for node, parent in enumerate(parents):
        if parent > 0 and [
            choice for choice, _ in raising.best(_context(nodes[node], nodes[parent]), 1)
        ] == [_RAISE]:
            parents[node] = parents[parent]
            heads[analysis.positions[node]] = analysis.positions[parents[node]]
    return (
        analysis
        if heads == list(tree.heads)
        else analyze(replace(tree, heads=tuple(heads)), content, absorbed)
    )
