"""The stages that learn to write target sentences from graphs."""

from collections.abc import Callable

from torchsmt.generate.generator import Generator
from torchsmt.learning.resources import Resources
from torchsmt.storage.files import Bundle
from torchsmt.syntax.analysis import analyze
from torchsmt.syntax.graphs import Graphs
from torchsmt.syntax.trees import select_trees
from torchsmt.syntax.words import Words
from torchsmt.text.strings import Strings


def learn_generator(resources: Resources) -> Bundle:
    return learn_from_target_graphs(resources, "graph-generator", Generator.learn)


def learn_from_target_graphs(
    resources: Resources, stage: str, learn: Callable[[Graphs], Bundle]
) -> Bundle:
    """What `learn` makes of the graphs of a sample."""
    parsed = resources.target_trees

    def compute() -> Bundle:
        trees = select_trees(parsed.bundle, resources.sample())
        return learn(analyze(Words.stored(trees, Strings())))

    return resources.stages.run(stage, [parsed], compute).bundle
