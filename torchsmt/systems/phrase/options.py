"""Translation options: the phrase pairs that may be applied to each span of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.features.contract import Edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.forced import Forced, force, outside_terms
from torchsmt.rules.table import RuleTable, with_forced_rules
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.phrase.corrected import corrected_options
from torchsmt.text.scripts import is_word
from torchsmt.text.vocabulary import OpenVocabulary


@dataclass(frozen=True)
class _Matches(Records):
    """Source spans that are in the phrase table's trie."""

    first_word: Tensor  # an index into the words of the whole batch
    width: Tensor
    trie_node: Tensor


def collect_options(
    table: RuleTable,
    scorer: LogLinear,
    sentences: Sequence[Sentence],
    source: Ragged,
    vocabulary: OpenVocabulary,
    limit: int,
) -> Edges:
    """Returns the options of a batch, with at most `limit` from the table for each span.

    The columns are those of `PhrasePairs`, `origin`, `sentence`, the span's `start` and `end`,
    and its positions as `source`.

    A glossary term is the only option that touches its words. A word that no phrase translates
    on its own may be copied, so every sentence can be covered.
    """
    is_outside_terms = outside_terms(sentences, source)  # [word]
    source_without_terms = source.with_values(source.values * is_outside_terms)
    matches = _match_spans(table, source_without_terms)
    pairs, match_to_pairs = table.best_rules(matches.trie_node, scorer, vocabulary, limit)
    match_to_pairs = _with_safe_deletions(
        match_to_pairs, pairs["target"], matches, sentences, source
    )
    first_word = matches.first_word[match_to_pairs.value_to_row]  # [option from the table]
    width = matches.width[match_to_pairs.value_to_row]

    needs_copy = is_outside_terms  # [word]; the mask is reused, and changed in place
    needs_copy[first_word[where(width == 1)]] = False
    forced = force(sentences, source, where(needs_copy), vocabulary)
    if any(sentence.offers for sentence in sentences):
        forced = _joined(corrected_options(sentences, source, scorer, vocabulary), forced)

    # The copies and the terms follow the table's pairs, both as rules and as options.
    rules = Edges(with_forced_rules(pairs, forced.columns), sentences, vocabulary)
    forced_rules = len(pairs["target"]) + positions(forced.first)
    option_to_rule = torch.cat([match_to_pairs.values, forced_rules])
    first_word = torch.cat([first_word, forced.first])  # [option]
    width = torch.cat([width, forced.width])
    start = source.value_to_column[first_word]

    def source_positions() -> Ragged:
        _, position = expand_ranges(start, width)
        return Ragged.from_lengths(position, width)

    return rules.select(
        option_to_rule,
        sentence=source.value_to_row[first_word],
        start=start,
        end=start + width,
        source=source_positions,  # called only if a feature asks for the column
    )


def _joined(corrected: Forced, forced: Forced) -> Forced:
    columns = with_forced_rules(corrected.columns, forced.columns)
    first = torch.cat([corrected.first, forced.first])
    return Forced(first, torch.cat([corrected.width, forced.width]), columns)


def _with_safe_deletions(
    match_to_pairs: Ragged,
    targets: Ragged,
    matches: _Matches,
    sentences: Sequence[Sentence],
    source: Ragged,
) -> Ragged:
    """Returns the options without the deletions of `kept` words, or of all words of a sentence."""
    is_deletion = targets.lengths[match_to_pairs.values] == 0  # [option]
    if not bool(is_deletion.any()):
        return match_to_pairs
    flags = [
        (is_word(token), position in sentence.kept)
        for sentence in sentences
        for position, token in enumerate(sentence.tokens)
    ]
    has_letters, is_kept = is_deletion.new_tensor(flags).unbind(1)  # [word]
    word = matches.first_word[match_to_pairs.value_to_row]  # [option]
    stays = has_letters.index_fill(0, word[where(is_deletion)], False)
    has_other_word = segment_sum(stays.long(), source.value_to_row, len(source)) > 0
    may_go = has_other_word[source.value_to_row] & ~is_kept
    return match_to_pairs.keep(~is_deletion | may_go[word])


def _match_spans(table: RuleTable, text: Ragged) -> _Matches:
    """Returns every span of `text` that is in the trie. All spans grow by one word at a time."""
    first_word = positions(text.values)  # [span that still matches]
    trie_node = torch.zeros_like(first_word)
    word_to_sentence_end = text.offsets[1:][text.value_to_row]
    word_count = len(text.values)
    matches = [_Matches(first_word[:0], first_word[:0], first_word[:0])]  # for an empty table
    for width in range(1, table.depth + 1):
        last_word = first_word + width - 1
        word_id = text.values[last_word.clamp(max=word_count - 1)]
        trie_node = table.follow(trie_node, word_id)
        is_in_trie = trie_node >= 0
        is_in_sentence = last_word < word_to_sentence_end[first_word]
        matching = where(is_in_trie & is_in_sentence)
        first_word = first_word[matching]
        trie_node = trie_node[matching]
        matches.append(_Matches(first_word, torch.full_like(first_word, width), trie_node))
    return _Matches.cat(matches)
