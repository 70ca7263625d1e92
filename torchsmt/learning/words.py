"""The stages that learn from the links what single source words become."""

import torch

from torchsmt.align.links import linked_tokens
from torchsmt.features.deletion import log_deleted_share
from torchsmt.features.source_context import learn_context
from torchsmt.features.word_translation import LEAST_PROBABILITY
from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.resources import Resources
from torchsmt.ops.groups import marked
from torchsmt.ops.hashing import KeyIndex
from torchsmt.rules.lexical import LexicalTable
from torchsmt.storage.files import Bundle
from torchsmt.syntax.trees import Trees, select_trees


def learn_word_translations(resources: Resources) -> Bundle:
    def compute(scratch: Scratch) -> Bundle:
        corpus = resources.linked
        table = LexicalTable.learn(scratch, map(corpus.select, scratch.shards(corpus.lengths)))
        pairs, slot_to_pair = KeyIndex.build(table.keys)
        scores = table.probability.T[slot_to_pair].clamp(min=LEAST_PROBABILITY).log()
        return Bundle.of(pairs=pairs.scrambled, scores=scores.half())

    inputs = resources.text, resources.links
    return resources.stages.sharded("word-translations", inputs, compute).bundle


def learn_deletions(resources: Resources) -> Bundle:
    def compute(scratch: Scratch) -> Bundle:
        corpus = resources.linked
        size = len(resources.corpus.source_vocabulary)
        seen = torch.zeros(size, dtype=torch.int64)
        deleted = torch.zeros_like(seen)
        for shard in map(corpus.select, scratch.shards(corpus.lengths)):
            words = shard.source.values
            is_linked = marked(linked_tokens(*shard)[0], len(words))
            seen += words.bincount(minlength=size)
            deleted += words[~is_linked].bincount(minlength=size)
        return Bundle.of(log_share=log_deleted_share(deleted, seen))

    inputs = resources.text, resources.links
    return resources.stages.sharded("word-deletions", inputs, compute).bundle


def learn_source_context(resources: Resources, bits: int) -> Bundle:
    parsed = resources.source_trees

    def compute() -> Bundle:
        rows = resources.sample()
        source, target, links = resources.linked.select(rows)
        trees = Trees.stored(select_trees(parsed.bundle, rows), source)
        return Bundle.of(context=learn_context(trees, target, links, bits))

    inputs = resources.text, parsed, resources.links, bits
    return resources.stages.run("source-context", inputs, compute).bundle
