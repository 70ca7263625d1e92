"""The stages that learn transfer rules."""

from collections.abc import Sequence

from torchsmt.corpus.encoded import SIDES
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact
from torchsmt.learning.resources import Resources
from torchsmt.learning.text import SOURCE, TARGET
from torchsmt.storage.files import Bundle
from torchsmt.syntax.parser.model import Parser
from torchsmt.syntax.trees import join_trees, trees_from_bundle, trees_to_bundle
from torchsmt.systems.grammatical.extraction import extract_rules, most_similar
from torchsmt.systems.grammatical.settings import TransferRuleSettings
from torchsmt.systems.transfer.learning import GraphCorpus, GraphModelShape, TreePairs

_DICTIONARY_ENTRIES = 2
_GRAPH_MODEL = GraphModelShape(order=3, min_count=1, sees_relations=False)


def learn_transfer(resources: Resources, settings: TransferRuleSettings) -> Artifact:
    trees, links = (resources.source_trees, resources.target_trees), resources.linked.links
    inputs, pairs = [*trees, resources.links], TreePairs(trees[0].bundle, trees[1].bundle, links)

    def choose(scratch: Scratch) -> Bundle:
        parsers = [resources.rival_parsers.get(side) for side in (SOURCE, TARGET)]
        shards = scratch.shards(pairs.lengths)
        asked = parsers, settings.parses, resources.threads if len(shards) == 1 else 1
        spills = scratch.spill(_choose, ((pairs.select(rows), *asked) for rows in shards))
        sides = {side: join_trees(scratch, (s.open().part(side) for s in spills)) for side in SIDES}
        return Bundle.of(**sides)

    source, target = pairs.source, pairs.target
    if settings.parses > 1:
        chosen = resources.stages.sharded("parse-pairs", [*inputs, settings.parses], choose).bundle
        source, target = map(chosen.part, SIDES)

    def compute(scratch: Scratch) -> Bundle:
        sizes = resources.sample_words, _DICTIONARY_ENTRIES, _GRAPH_MODEL
        corpus = GraphCorpus(scratch, TreePairs(source, target, links, in_chunks=True), *sizes)
        table = corpus.rule_table(extract_rules, settings, settings.max_options, resources.prune)
        return corpus.to_bundle(table)

    return resources.stages.sharded(
        "f-structure-rules", [*inputs, settings, resources.prune], compute
    )


def _choose(pairs: TreePairs, parsers: Sequence[Bundle | None], k: int, threads: int) -> Bundle:
    lists = []
    for stored, parser in zip((pairs.source, pairs.target), parsers, strict=True):
        trees = trees_from_bundle(stored)
        if parser is None:
            lists.append([[tree] for tree in trees])
        else:
            found = Parser.from_bundle(parser).k_best([tree.forms for tree in trees], k, threads)
            lists.append([rivals for rivals, _ in found])
    source, target = zip(*map(most_similar, *lists, pairs.links.tolist()), strict=True)
    return Bundle.of(source=trees_to_bundle(source), target=trees_to_bundle(target))
