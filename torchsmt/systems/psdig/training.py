"""The stage that trains PSDIG."""

import torch
from torch import Tensor

from torchsmt.align.links import Linked
from torchsmt.align.model1 import TranslationTable
from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.resources import Resources
from torchsmt.lm.conditional import estimate_conditional
from torchsmt.rules.counts import Selection, build_rule_table, score_rules, spill_rules
from torchsmt.rules.lexical import LexicalTable
from torchsmt.storage.files import Bundle
from torchsmt.syntax.trees import Trees, select_trees
from torchsmt.systems.psdig import learners
from torchsmt.systems.psdig.features import tree_events
from torchsmt.systems.psdig.grammar import ParsedPairs, count_treelets, finish_rules
from torchsmt.systems.psdig.order_models import learn_order, seen_gaps
from torchsmt.systems.psdig.pairs import Heuristics, PairModel, fit_pairs, permitted_pairs
from torchsmt.systems.psdig.settings import MAX_SIDE, RuleSettings

_BYTES_PER_WORD = 6000

Shard = tuple[Linked, Bundle, Bundle, Bundle]  # with both sides' trees, and Model 1


def learn_parts(resources: Resources, settings: RuleSettings) -> Bundle:
    """`table`, `order` and `tree_model`."""
    corpus = resources.linked
    gold = resources.gold_links
    model1 = resources.model1
    source_trees = resources.source_trees
    target_trees = resources.target_trees

    def shard(rows: Tensor) -> Shard:
        trees = select_trees(source_trees.bundle, rows), select_trees(target_trees.bundle, rows)
        return corpus.select(rows), *trees, model1.bundle

    def compute(scratch: Scratch) -> Bundle:
        sample = _parallel(shard(resources.sample()))
        pair_model = None
        if settings.exhaustive or settings.hierarchical:
            heuristics = _heuristics(sample)
            templates = heuristics.templates
            links = gold.bundle.ragged("links") if gold else None
            if links is not None:
                heuristics = _heuristics(_parallel(shard(torch.arange(len(links)))), templates)
            pair_model = fit_pairs(heuristics, links, resources.device).cpu(), templates
        shards = scratch.shards(corpus.lengths, _BYTES_PER_WORD)
        lexicon = LexicalTable.learn(scratch, map(corpus.select, shards))
        spills = scratch.spill(
            _extract, ((shard(r), lexicon, pair_model, settings) for r in shards)
        )
        limits = settings.smoothing, settings.max_options, resources.prune, len(corpus.source)
        columns = score_rules(scratch, spills, Selection(*limits), finish_rules)
        order = learn_order(sample, columns.pop("gaps").values)
        events = (
            tree_events(
                Trees.stored(
                    select_trees(target_trees.bundle, r), corpus.target.select(r), MAX_SIDE
                )
            )
            for r in shards
        )
        heads = estimate_conditional(events, len(resources.target_vocabulary), 2, scratch=scratch)
        return Bundle.of(
            table=build_rule_table(scratch, columns).to_bundle(),
            order=order,
            tree_model=heads.to_bundle(),
        )

    inputs = [
        resources.text,
        source_trees,
        target_trees,
        resources.links,
        model1,
        gold,
        resources.monolingual,
    ]
    return resources.stages.sharded(
        "elementary-trees", [*inputs, settings, resources.prune], compute
    ).bundle


def _parallel(shard: Shard) -> ParsedPairs:
    pairs, source_trees, target_trees, model1 = shard
    trees = (
        Trees.stored(source_trees, pairs.source, MAX_SIDE),
        Trees.stored(target_trees, pairs.target, MAX_SIDE),
    )
    forward, backward = (
        TranslationTable.from_bundle(model1.part(n)) for n in ("forward", "backward")
    )
    return ParsedPairs(*trees, pairs.links, forward, backward)


def _heuristics(data: ParsedPairs, templates: Tensor | None = None) -> Heuristics:
    return Heuristics(data.source, data.target, data.links, data.source_given_target, templates)


def _extract(
    shard: Shard,
    lexicon: LexicalTable,
    pair_model: tuple[PairModel, Tensor] | None,
    settings: RuleSettings,
) -> Bundle:
    data = _parallel(shard)
    trees = data.source, data.target
    treelets = [
        learner(*trees, data.links, settings) for learner in (learners.words, learners.ngrams)
    ]
    if pair_model:
        permitted = permitted_pairs(_heuristics(data, pair_model[1]), pair_model[0])
        if settings.exhaustive:
            treelets.append(learners.exhaustive(*trees, permitted, settings))
        if settings.hierarchical:
            treelets.append(learners.hierarchical(*trees, permitted, settings))
    columns, counted, row = count_treelets(data, learners.Treelets.cat(treelets), lexicon)
    return spill_rules(columns | {"bags": seen_gaps(data, counted, row, columns["key"])})
