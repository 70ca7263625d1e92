"""Traces a generated sentence back through its derivation to the source words."""

from collections.abc import Sequence

from torch import Tensor

from torchsmt.generate.generator import Realizations
from torchsmt.ops.ragged import Ragged
from torchsmt.search.nbest import Candidates
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.transfer.options import Input, Option
from torchsmt.text.draft import Origin
from torchsmt.text.vocabulary import OpenVocabulary

Placed = tuple[Graph, Sequence[int]]  # with the position of each node's word


def as_said(graph: Graph, said: Realizations, row: int) -> Placed:
    """The graph of one realization, with the features that the generator settled on."""
    words = zip(said.word_to_part.tolist()[row], said.is_head.tolist()[row], strict=True)
    heads = {part: position for position, (part, is_head) in enumerate(words) if is_head}
    unused, nodes, positions = dict(enumerate(said.parts[row])), [], []
    for node in graph.nodes:
        part = next(part for part, (concept, _) in unused.items() if concept == node)
        nodes.append(node._replace(features=unused.pop(part)[1].features))
        positions.append(heads[part])
    return Graph(tuple(nodes), graph.parents), positions


def describe(
    said: Realizations,
    derivations: Sequence[Sequence[Option]],
    inputs: Sequence[Input],
    notes: Sequence[Sequence[str]],
    features: Tensor,
    score: Tensor,
    vocabulary: OpenVocabulary,
) -> Candidates:
    """A function word belongs to the rule of its node. Only content words are linked."""
    source_rules, target_rules, parents, origins, links = [], [], [], [], []
    rows = zip(
        derivations, said.parts, said.word_to_part.tolist(), said.is_head.tolist(), strict=True
    )
    for used, parts, word_to_part, is_head in rows:
        analysis = inputs[used[0].sentence].analysis
        rule = {member: number for number, option in enumerate(used) for member in option.members}
        sources = [parts[part][0].source for part in word_to_part]
        source_rules.append([rule[owner] for owner in analysis.owners])
        target_rules.append([rule[max(source, ~source)] for source in sources])
        parents.append([rule.get(analysis.graph.parents[option.members[0]], -1) for option in used])
        origins.append(
            [
                used[r].origin if head else Origin.RULE
                for r, head in zip(target_rules[-1], is_head, strict=True)
            ]
        )
        links.append(
            [(analysis.positions[s], j) for j, s in enumerate(sources) if s >= 0 and is_head[j]]
        )
    device = score.device
    return Candidates(
        sentence=said.sentence,
        words=said.words,
        origins=Ragged.from_lists(origins, device),
        links=Ragged.from_pairs(links, device),
        source_rules=Ragged.from_lists(source_rules, device),
        target_rules=Ragged.from_lists(target_rules, device),
        rule_parents=Ragged.from_lists(parents, device),
        notes=Ragged.from_lists((list(map(vocabulary.add, own)) for own in notes), device),
        features=features,
        score=score,
    )
