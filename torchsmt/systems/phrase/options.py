"""Translation options: the phrase pairs that may be applied to each span of a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.features.builtin import LanguageModel, RulePenalty, StoredScores, WordPenalty
from torchsmt.features.contract import Edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import Ragged, expand_ranges, where
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.nbest import Origin
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.phrase.table import PhrasePairs, PhraseTable
from torchsmt.text.vocabulary import OpenVocabulary

_CONTEXT_FREE = StoredScores, WordPenalty, RulePenalty


def collect_options(
    table: PhraseTable,
    scorer: LogLinear,
    sentences: Sequence[Sentence],
    source: Ragged,
    vocabulary: OpenVocabulary,
    limit: int,
) -> Edges:
    """Columns: those of `PhrasePairs`, `origin`, `sentence`, and the span's `start` and `end`.

    A glossary term is the only option that touches its words. A word that no phrase translates
    on its own may be copied, so every sentence can be covered.
    """
    terms = [
        (place, term.start, term.end, term.target)
        for place, sentence in enumerate(sentences)
        for term in sentence.terms
    ]
    term_spans = _flat_spans(terms, source)
    free = torch.ones_like(source.values, dtype=torch.bool)
    free[expand_ranges(*term_spans)[1]] = False

    first, width, node = table.match(source.with_values(source.values * free))
    nodes, match_to_node = node.unique(return_inverse=True)
    pairs, pair_rows = _best_translations(table, scorer, nodes, vocabulary, limit)
    chosen = pair_rows.select(match_to_node)
    first, width = first[chosen.value_to_row], width[chosen.value_to_row]

    free[first[where(width == 1)]] = False
    unknown = where(free)
    word_to_sentence, word_to_position = source.value_to_row, source.value_to_column
    places = torch.stack([word_to_sentence[unknown], word_to_position[unknown]], dim=1).tolist()
    copies = [(place, i, i + 1, sentences[place].tokens[i : i + 1]) for place, i in places]

    forced = _forced_pairs([*copies, *terms], vocabulary, pairs)
    origins = [Origin.COPIED] * len(copies) + [Origin.GLOSSARY] * len(terms)
    origin = torch.cat([first.new_full((len(pairs),), Origin.RULE), first.new_tensor(origins)])
    rules = Edges(
        vars(PhrasePairs.cat([pairs, forced])) | {"origin": origin}, sentences, vocabulary
    )
    rows = torch.cat([chosen.values, torch.arange(len(pairs), len(origin), device=first.device)])
    first = torch.cat([first, unknown, term_spans[0]])
    width = torch.cat([width, torch.ones_like(unknown), term_spans[1]])
    start = word_to_position[first]
    return rules.select(rows, sentence=word_to_sentence[first], start=start, end=start + width)


_Forced = tuple[int, int, int, tuple[str, ...]]  # sentence, start, end, target words


def _flat_spans(forced: Sequence[_Forced], source: Ragged) -> tuple[Tensor, Tensor]:
    place, start, end = source.values.new_tensor([f[:3] for f in forced]).view(-1, 3).unbind(1)
    return source.offsets[place] + start, end - start


def _best_translations(
    table: PhraseTable, scorer: LogLinear, nodes: Tensor, vocabulary: OpenVocabulary, limit: int
) -> tuple[PhrasePairs, Ragged]:
    """The best pairs of each node by the scores that need no sentence, and each node's rows."""
    owner, pairs = table.translations(nodes)
    edges = Edges(vars(pairs) | {"origin": torch.full_like(owner, Origin.RULE)}, (), vocabulary)
    merit = pairs.scores.new_zeros(len(pairs))
    for name, feature in scorer.features.items():
        if isinstance(feature, _CONTEXT_FREE):
            merit = merit + scorer.score(name, feature(edges))
        elif isinstance(feature, LanguageModel):
            merit = merit + scorer.score(name, feature.estimate(edges))
    kept = segment_top_k(merit, owner, len(nodes), limit or len(table) + 1)
    rows = torch.arange(len(kept), device=kept.device)
    return pairs.select(kept), Ragged.from_rows(rows, owner[kept], len(nodes))


def _forced_pairs(
    forced: Sequence[_Forced], vocabulary: OpenVocabulary, like: PhrasePairs
) -> PhrasePairs:
    """Pairs that are in no table. They score zero, and all their words are linked."""
    device = like.scores.device
    links = (
        [(i, j) for i in range(end - start) for j in range(len(words))]
        for _, start, end, words in forced
    )
    return PhrasePairs(
        Ragged.from_lists((list(map(vocabulary.add, words)) for *_, words in forced), device),
        Ragged.from_pairs(links, device),
        like.scores.new_zeros((len(forced), like.scores.shape[1])),
        like.reordering.new_zeros((len(forced), like.reordering.shape[1])),
    )
