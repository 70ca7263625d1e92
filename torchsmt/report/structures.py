"""The trees and graphs behind a hypothesis, as arcs between the words of each side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torchsmt.engine.drafts import Scored
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.fstructures import function_of, matrix
from torchsmt.syntax.graphs import Graph
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.contract import System
from torchsmt.systems.grammatical.system import GrammaticalSystem
from torchsmt.systems.transfer.system import TransferSystem


@dataclass(frozen=True)
class Structure:
    """Everything is keyed by the position of a word."""

    name: str = ""
    heads: Mapping[int, int] = field(default_factory=dict)
    shared: Mapping[int, int] = field(default_factory=dict)  # a predicate's borrowed subject
    captions: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    details: Mapping[int, str] = field(default_factory=dict)
    text: str = ""  # all of it, written out


def structures_of(
    system: System, sentence: Sentence, hypothesis: Hypothesis, scored: Scored, rank: int
) -> tuple[Structure, Structure]:
    """For an analysed sentence, and a hypothesis among the system's first `rank`."""
    if isinstance(system, CombinedSystem):
        member = system.proposer(hypothesis.notes)
        return structures_of(member, sentence, hypothesis, scored, system.settings.search.nbest)
    if isinstance(system, TransferSystem):
        source, (graph, places) = system.graphs(sentence, scored.output, rank)
        # The writer may have put words in, or left some out.
        moved = {word.place: place for place, word in enumerate(scored.draft.words)}
        target = graph, [moved.get(place, -1 - place) for place in places]
        functions = isinstance(system, GrammaticalSystem)
        return _of_graph(*source, functions), _of_graph(*target, functions)
    tree = sentence.tree_with_terms() if system.parser else None
    return _of_tree(tree) if tree else Structure(), _of_rules(hypothesis, tree)


def _of_tree(tree: Tree) -> Structure:
    words = zip(tree.lemmas, tree.tags, tree.features, strict=True)
    return Structure(
        "dependency tree",
        heads={word: head for word, head in enumerate(tree.heads) if head >= 0},
        captions={word: (label,) for word, label in enumerate(tree.labels)},
        details={word: " ".join(fields).removesuffix(" _") for word, fields in enumerate(words)},
    )


def _of_graph(graph: Graph, positions: Sequence[int], functions: bool) -> Structure:
    """A node whose word is not there has a negative position."""
    nodes = dict(zip(positions, graph.nodes, strict=True))
    relations = {
        word: function_of(node.relation) if functions and word != positions[0] else node.relation
        for word, node in nodes.items()
    }
    arcs = {positions[node]: positions[up] for node, up in enumerate(graph.parents) if node}
    shared = {positions[node]: positions[subject] for node, subject in graph.shared.items()}
    nodes = {word: node for word, node in nodes.items() if word >= 0}
    return Structure(
        "f-structure" if functions else "semantic graph",
        heads={word: head for word, head in arcs.items() if min(word, head) >= 0},
        shared={word: subject for word, subject in shared.items() if min(word, subject) >= 0},
        captions={word: (node.lemma, relations[word]) for word, node in nodes.items()},
        details={word: f"{node.tag} {node.features}" for word, node in nodes.items()},
        text=matrix(graph) if functions else str(graph),
    )


def _of_rules(hypothesis: Hypothesis, tree: Tree | None) -> Structure:
    """A rule stands at the translation of its highest source word. One that writes nothing passes
    its children up."""
    steps = hypothesis.derivation
    if all(step.parent is None for step in steps):
        return Structure()
    ranked = sorted(hypothesis.links, key=lambda link: tree.depth(link[0]) if tree else 0)
    anchors = {
        rule: next((word for _, word in ranked if word in step.target), step.target[0])
        for rule, step in enumerate(steps)
        if step.target
    }
    heads = {}
    for rule, word in anchors.items():
        above = steps[rule].parent
        while above is not None and above not in anchors:
            above = steps[above].parent
        if above is not None:
            heads[word] = anchors[above]
    return Structure("tree over the rules", heads)
