"""The stage that trains dgraph's transfer."""

from collections.abc import Iterable

from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Analysis, analyze
from torchsmt.syntax.trees import trees_from_bundle
from torchsmt.systems.dgraph.alignment import align_graphs, learn_dictionary
from torchsmt.systems.dgraph.graph_model import learn_graph_model
from torchsmt.systems.dgraph.mappings import Aligned, learn_mappings, learn_small_tables
from torchsmt.systems.dgraph.raising import analyze_raised, learn_raising
from torchsmt.systems.dgraph.settings import MappingSettings
from torchsmt.systems.resources import Resources
from torchsmt.text.vocabulary import Vocabulary


def learn_parts(resources: Resources, settings: MappingSettings) -> Bundle:
    trees, links = (resources.source_trees, resources.target_trees), resources.links

    def compute() -> Bundle:
        source_trees, word_links = (
            trees_from_bundle(trees[0].bundle),
            links.bundle.ragged("links").tolist(),
        )
        source, target = (
            list(map(analyze, source_trees)),
            list(map(analyze, trees_from_bundle(trees[1].bundle))),
        )
        graphs = [(left.graph, right.graph) for left, right in zip(source, target, strict=True)]
        dictionary = learn_dictionary(graphs, settings.defaults)

        def aligned(analyses: Iterable[Analysis]) -> list[Aligned]:
            sentences = zip(analyses, target, word_links, strict=True)
            return [
                Aligned(s.graph, t.graph, align_graphs(s, t, own, dictionary))
                for s, t, own in sentences
            ]

        raising = learn_raising(aligned(source))
        pairs = aligned(analyze_raised(tree, raising) for tree in source_trees)
        symbols = Vocabulary()
        model = learn_graph_model(
            (pair.target for pair in pairs), symbols, settings.order, settings.min_count
        )
        known = len(symbols)
        table = learn_mappings(pairs, symbols, settings)
        small = learn_small_tables(pairs, dictionary, raising).tensors
        return Bundle.of(
            table=table.to_bundle(),
            graph_model=model.to_bundle(),
            symbols=symbols.to_tensor(),
            known=known,
            **small,
        )

    return resources.stages.run("mappings", [*trees, links, settings], compute).bundle
