"""The mappings that apply to a batch of graphs."""

from dataclasses import replace

import torch

from torchsmt.generate.choices import Chosen
from torchsmt.ops.ragged import where
from torchsmt.syntax.graphs import Graphs
from torchsmt.systems.dgraph.mappings import reaches, source_sides
from torchsmt.systems.transfer.fragments import Fragments
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.matching import Matcher, default_options
from torchsmt.systems.transfer.options import Options, RelationFrom
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.strings import EMPTY

_RELATIONS_TRIED = 3


def find_mappings(inputs: Inputs, matcher: Matcher, max_size: int) -> Options:
    graphs = inputs.graphs
    strings = graphs.strings
    fragments = Fragments.of(graphs, max_size).without(inputs.is_forced)
    fragment, reach = reaches(fragments)
    side, rules = matcher.rules(strings, source_sides(fragments.select(fragment), reach))
    stored = matcher.options(
        fragments.select(fragment[side]),
        rules,
        reach=reach[side],
        context=matcher.spelled(strings, rules["context"]),
    )
    if "dropped" not in rules:  # formats 1 to 4 align one to one
        stored = replace(
            stored, dropped=stored.members.with_values((stored.member_pieces() < 0).long())
        )
    options = Options.cat([stored, default_options(inputs, matcher.tables)])
    return _with_relations(options.translating(inputs.is_kept), graphs, matcher.tables)


def _with_relations(options: Options, graphs: Graphs, tables: Tables) -> Options:
    """Gives a relation mapping to each option that leaves its relation open. No root is deleted."""
    writes = options.piece_rows.lengths > 0
    is_open = writes & (options.relation == EMPTY)
    open_rows = where(is_open)
    root = options.root[open_rows]
    tag = options.pieces.tag[options.piece_rows.offsets[open_rows]]
    chosen = tables.relations(graphs, root, tag, _RELATIONS_TRIED)
    unseen = chosen.missing(len(root))
    chosen = chosen.including(Chosen.certain(unseen, graphs.kind[root[unseen]])).of_rows(open_rows)

    whole = where(~is_open & (writes | (graphs.parent[options.root] >= 0)))
    chosen = chosen.including(Chosen.certain(whole, options.relation[whole]))
    return replace(
        options.select(chosen.row),
        relation=chosen.outcome,
        relation_score=chosen.score,
        relation_from=torch.where(is_open[chosen.row], RelationFrom.TABLE, RelationFrom.RULE),
    )
