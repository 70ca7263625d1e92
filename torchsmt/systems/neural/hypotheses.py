"""From the pieces that beam search found to words, with links and a derivation from attention.

A word is linked to the source unit that it attends to most. A unit that no word has chosen joins
the word that gives it most attention, if that is enough. Words and units that are linked make a
rule, and any other unit makes a rule that writes nothing.
"""

import torch
from torch import Tensor

from torchsmt.neural.beam import Found
from torchsmt.neural.network import Network
from torchsmt.neural.pieces import TERM
from torchsmt.ops.hashing import distinct_rows, row_digests
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import Candidates, NBest
from torchsmt.systems.neural.source import Source
from torchsmt.text.draft import Origin
from torchsmt.text.vocabulary import Vocabulary

_LEAST_ATTENTION = 0.15  # of a word, for a second link


def describe(found: Found, source: Source, network: Network, features: Tensor) -> NBest:
    """Return the hypotheses. Their scores are yet to be filled in."""
    # A *slot* is a word of the network's own, or a `TERM` that is yet to be written out.
    pieces = found.pieces
    opens_slot = network.starts_word[pieces.values]
    piece_to_slot = opens_slot.cumsum(0) - 1
    slot_to_hypothesis = pieces.value_to_row[where(opens_slot)]
    slot_pieces = Ragged.from_rows(pieces.values, piece_to_slot, len(slot_to_hypothesis))
    slots = Ragged.from_rows(positions(slot_to_hypothesis), slot_to_hypothesis, len(found))
    is_term = pieces.values[where(opens_slot)] == TERM

    attention = _attention_to_units(found, source, piece_to_slot, slots)
    unit_to_dictated = source.unit_to_dictated[found.sentence]  # [hypothesis, unit]
    slot_to_unit = _main_units(attention, slots, is_term, unit_to_dictated >= 0)
    slot_to_dictated = unit_to_dictated[slot_to_hypothesis, slot_to_unit].masked_fill(~is_term, -1)
    slot_words, slot_origin, vocabulary = _spelled(slot_pieces, slot_to_dictated, source, network)

    word_to_slot = slot_words.value_to_row
    words = slot_words.join(slots)
    hypothesis = words.value_to_row
    word_to_unit = slot_to_unit[word_to_slot]
    # A word of its own that looks at a term is none of the term's, and so has no link.
    is_linked = is_term[word_to_slot] | (unit_to_dictated[hypothesis, word_to_unit] < 0)
    is_free = is_linked & ~is_term[word_to_slot]
    free_attention = attention[word_to_slot] * is_free[:, None]
    links, unit_to_leader = _unit_links(words, word_to_unit, is_linked, free_attention)

    token_to_unit = source.token_to_unit.select(found.sentence)
    unit_to_rule, rule_counts = _numbered_rules(unit_to_leader, token_to_unit)
    source_rules = unit_to_rule[token_to_unit.value_to_row, token_to_unit.values]
    no_parents = rule_counts.new_full((int(rule_counts.sum()),), -1)
    hypotheses = Candidates(
        sentence=found.sentence,
        words=words,
        origins=words.with_values(slot_origin[word_to_slot]),
        links=_token_links(links, token_to_unit, words),
        source_rules=token_to_unit.with_values(source_rules),
        target_rules=words.with_values(unit_to_rule[hypothesis, word_to_unit]),
        rule_parents=Ragged.from_lengths(no_parents, rule_counts),
        notes=Ragged.empty(found.sentence),
        features=features,
        score=found.log_probability,
    )
    return NBest(hypotheses, vocabulary)


def _attention_to_units(
    found: Found, source: Source, piece_to_slot: Tensor, slots: Ragged
) -> Tensor:
    """Return [slot, unit]: the mean attention of the slot's pieces. -1 where no unit starts."""
    slot_count = len(slots.values)
    totals = segment_sum(found.attention.values, piece_to_slot, slot_count)  # [slot, position]
    units = source.unit_to_dictated.shape[1]
    # The source's end and its padding go to one more unit, which is then cut off.
    position_to_unit = source.piece_to_unit.padded(units, totals.shape[1])
    unit = position_to_unit[found.sentence[slots.value_to_row]]
    shares = totals / totals.sum(1, keepdim=True)
    by_unit = totals.new_full((slot_count, units + 1), -1)
    return by_unit.scatter_reduce(1, unit, shares, "sum", include_self=False)[:, :units]


def _main_units(attention: Tensor, slots: Ragged, is_term: Tensor, is_dictated: Tensor) -> Tensor:
    """Return the unit of each slot. Each `TERM` in turn takes one of the dictated units left."""
    is_due = is_dictated.clone()  # [hypothesis, unit]
    # A word of the network's own takes a dictated unit only if there is no other.
    slot_to_unit = torch.where(is_due[slots.value_to_row], -0.5, attention).argmax(1)
    terms = slots.keep(is_term)
    for column in terms.padded(-1).unbind(1):
        hypothesis = where(column >= 0)
        slot = column[hypothesis]
        unit = attention[slot].masked_fill(~is_due[hypothesis], -1).argmax(1)
        slot_to_unit[slot] = unit
        is_due[hypothesis, unit] = False
    return slot_to_unit


def _spelled(
    slot_pieces: Ragged, slot_to_dictated: Tensor, source: Source, network: Network
) -> tuple[Ragged, Tensor, Vocabulary]:
    """Return the words of each slot, their origin, and the vocabulary that spells them."""
    distinct, slot_to_distinct = distinct_rows([row_digests(slot_pieces)])
    letters = network.pieces.letters
    spellings = [
        "".join([letters[p] for p in row]) for row in slot_pieces.select(distinct).tolist()
    ]
    rows = [[word] if word else [] for word in spellings] + [
        list(d.target) for d in source.dictated
    ]
    origins = [Origin.RULE] * len(spellings) + [span.origin for span in source.dictated]
    vocabulary = Vocabulary.of(rows)
    row = torch.where(slot_to_dictated < 0, slot_to_distinct, len(spellings) + slot_to_dictated)
    return vocabulary.encode(rows, row.device).select(row), row.new_tensor(origins)[row], vocabulary


def _unit_links(
    words: Ragged, word_to_unit: Tensor, is_linked: Tensor, attention: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the links as a [word, unit] mask, and [hypothesis, unit]: whose rule a unit is in.

    `attention` is [word, unit], and is zero for the words that may take no second link.
    """
    units = positions(attention.T)
    hypothesis = words.value_to_row
    is_main = (word_to_unit[:, None] == units) & is_linked[:, None]
    is_chosen = segment_sum(is_main.long(), hypothesis, len(words)) > 0  # [hypothesis, unit]
    width = max(int(words.lengths.max()), 1)
    most, position = words.with_values(attention).padded(0, width).max(1)  # [hypothesis, unit]
    joins = ~is_chosen & (most >= _LEAST_ATTENTION)
    is_second = joins[hypothesis] & (position[hypothesis] == words.value_to_column[:, None])
    main_unit = words.with_values(word_to_unit).padded(0, width).gather(1, position)
    return is_main | is_second, torch.where(joins, main_unit, units)


def _numbered_rules(unit_to_leader: Tensor, token_to_unit: Ragged) -> tuple[Tensor, Tensor]:
    """Return [hypothesis, unit]: the number of its rule. And each hypothesis's number of rules."""
    units = positions(unit_to_leader.T)
    is_leader = (unit_to_leader == units) & (token_to_unit.padded(-1, len(units)) == units)
    return (is_leader.cumsum(1) - 1).gather(1, unit_to_leader), is_leader.sum(1)


def _token_links(unit_links: Tensor, token_to_unit: Ragged, words: Ragged) -> Ragged:
    """Return each hypothesis's (source position, target position) pairs."""
    unit = token_to_unit.padded(-1, unit_links.shape[1])[words.value_to_row]  # [word, token]
    word, token = (unit_links.gather(1, unit.relu()) & (unit >= 0)).nonzero().unbind(1)
    pairs = torch.stack([token, words.value_to_column[word]], dim=1)
    return Ragged.from_rows(pairs, words.value_to_row[word], len(words))
