"""The rules that apply to f-structures (section 3). Each fact is transferred by exactly one of
them.

An option transfers its predicates and the functions between them. The function that leads to it
goes with the rule above if that names it, or else by a learned rule for the function alone, or by
the default rule.
"""

from collections.abc import Sequence

import torch

from torchsmt.ops.ragged import where
from torchsmt.systems.grammatical.extraction import adjuncts, governed, kinds_of_rule, source_sides
from torchsmt.systems.grammatical.notation import Rule
from torchsmt.systems.grammatical.unification import dictating, unified
from torchsmt.systems.grammatical.user_rules import users_options
from torchsmt.systems.transfer.fragments import Fragments
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.matching import Matcher, default_options
from torchsmt.systems.transfer.options import Options


def find_rules(inputs: Inputs, matcher: Matcher, own: Sequence[Rule], max_size: int) -> Options:
    """`own` are the user's rules."""
    strings = inputs.strings
    fragments = Fragments.of(inputs.graphs, max_size).without(inputs.is_forced)
    children = governed(fragments)
    governing = where(children.lengths > 0)
    fragment, named, has_relation = kinds_of_rule(children, governing, adjuncts(fragments))
    fragments = fragments.select(fragment)

    side, rules = matcher.rules(strings, source_sides(fragments, named, has_relation))
    named = named.select(side)
    _, _, piece, relation = rules["slots"].values.view(-1, 4).unbind(1)
    slots = torch.stack([named.values, piece, matcher.relations(strings, relation)], dim=1)
    stored = dictating(matcher.options(fragments.select(side), rules), named.with_values(slots))

    is_leaf = (inputs.graphs.children.lengths == 0) & (inputs.graphs.parent >= 0)
    stored = stored.select(where((stored.piece_rows.lengths > 0) | is_leaf[stored.root]))

    found = [stored, default_options(inputs, matcher.tables)]
    if own:
        found.append(users_options(own, inputs, matcher.tables))
    return unified(Options.cat(found).translating(inputs.is_kept), inputs.graphs, matcher.tables)
