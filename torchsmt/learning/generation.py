"""The stages that learn to write target sentences from graphs."""

from collections.abc import Callable, Sequence

from torchsmt.generate.generator import Generator
from torchsmt.learning.resources import Resources
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Analysis, analyze
from torchsmt.syntax.trees import select_trees, trees_from_bundle

Analyzed = Sequence[tuple[Sequence[str], Analysis]]


def learn_generator(resources: Resources) -> Bundle:
    return learn_from_target_graphs(resources, "generator", Generator.learn)


def learn_from_target_graphs(
    resources: Resources, stage: str, learn: Callable[[Analyzed], Bundle]
) -> Bundle:
    """What `learn` makes of the words and analyses of a sample."""
    parsed = resources.target_trees

    def compute() -> Bundle:
        trees = trees_from_bundle(select_trees(parsed.bundle, resources.sample()))
        return learn([(tree.forms, analyze(tree)) for tree in trees])

    return resources.stages.run(stage, [parsed], compute).bundle
