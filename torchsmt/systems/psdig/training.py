"""The stages of training PSDIG."""

from torchsmt.align.model1 import TranslationTable
from torchsmt.storage.files import Bundle
from torchsmt.syntax.trees import Trees, trees_from_bundle
from torchsmt.systems.psdig import learners
from torchsmt.systems.psdig.features import learn_tree_model
from torchsmt.systems.psdig.grammar import Parallel, build_grammar
from torchsmt.systems.psdig.order_models import learn_order
from torchsmt.systems.psdig.pairs import Heuristics, WordPairs, permitted_pairs
from torchsmt.systems.psdig.settings import MAX_SIDE, RuleSettings
from torchsmt.systems.resources import Resources


def learn_parts(resources: Resources, settings: RuleSettings) -> Bundle:
    """`table`, `order` and `tree_model`."""
    corpus, gold = resources.corpus, resources.gold_links
    left, right = resources.source_trees, resources.target_trees
    inputs = [resources.text, left, right, resources.links, resources.model1, gold]

    def parallel() -> Parallel:
        source = Trees.of(trees_from_bundle(left.bundle), corpus.source, MAX_SIDE)
        target = Trees.of(trees_from_bundle(right.bundle), corpus.target, MAX_SIDE)
        tables = (
            TranslationTable.from_bundle(resources.model1.bundle.part(name))
            for name in ("forward", "backward")
        )
        return Parallel(
            source, target, resources.links.bundle.ragged("links"), next(tables), next(tables)
        )

    def compute() -> Bundle:
        data = parallel()
        trees = data.source, data.target

        def pairs() -> Bundle:
            heuristics = Heuristics(*trees, data.links, data.source_given_target)
            return Bundle(
                vars(permitted_pairs(heuristics, gold.bundle.ragged("links") if gold else None))
            )

        found = [
            learners.words(*trees, data.links, settings),
            learners.ngrams(*trees, data.links, settings),
        ]
        for wanted, learner in (
            (settings.exhaustive, learners.exhaustive),
            (settings.hierarchical, learners.hierarchical),
        ):
            if wanted:
                permitted = WordPairs(
                    **resources.stages.run("word-pairs", inputs, pairs).bundle.tensors
                )
                found.append(learner(*trees, permitted, settings))
        grammar = build_grammar(data, learners.Treelets.cat(found), settings)
        return Bundle.of(
            table=grammar.table.to_bundle(),
            order=learn_order(data, grammar),
            tree_model=learn_tree_model(data.target, len(resources.target_vocabulary)).to_bundle(),
        )

    return resources.stages.run(
        "treelets", [*inputs, resources.monolingual, settings], compute
    ).bundle
