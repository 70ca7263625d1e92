"""Merges n-best lists, and measures how far each system agrees with each hypothesis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.features.contract import Feature
from torchsmt.metrics.bleu import ORDER
from torchsmt.metrics.forest_bleu import ngram_keys
from torchsmt.ops.devices import precise
from torchsmt.ops.groups import side_by_side
from torchsmt.ops.hashing import distinct_rows, row_digests
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_logsumexp, segment_max, segment_sum, segment_top_k
from torchsmt.search.nbest import NBest

CREDIT = "from "  # opens the note that names a system which proposed a hypothesis
_SHARPNESS = 3.0  # nats from the best of a list to one that is a mean distance behind it
_UNLISTED = -2.0  # the `lead` of a hypothesis that is not on a list; no listed one is lower
_MAX_DEFICIT = 10  # below the best score; one that copies a word where others need not reaches it


class MemberScores(Feature):
    """What one system makes of a hypothesis.

    - `listed` says whether the system proposed the hypothesis.
    - `lead` is its score less the system's best, over the mean size of that difference in the list.
    - `agreement` is its expected BLEU under the system's posterior, which is the negative Bayes
      risk. It is computed from expected n-gram counts (DeNero, Chiang and Knight 2009).
    """

    meaning = "what this system makes of it"
    outputs = {"listed": 0.0, "lead": 0.1, "agreement": 1.0}


def merge_lists(lists: Sequence[NBest], names: Sequence[str]) -> tuple[NBest, Tensor]:
    """Returns the distinct hypotheses, and [hypothesis, system, output] for their `MemberScores`.

    A hypothesis keeps the derivation of the first system that has it. Its notes name them all.
    """
    system_count = len(lists)
    pooled, entry_to_system = _pool_lists(lists)
    entries = pooled.hypotheses
    hypothesis_to_entry, entry_to_hypothesis = distinct_rows(
        [entries.sentence, row_digests(entries.words)]
    )
    merged = pooled.select(hypothesis_to_entry)

    entry_to_list = entries.sentence * system_count + entry_to_system
    entry_lead, entry_posterior = _leads_and_posteriors(entries.score, entry_to_list)
    shape = (len(hypothesis_to_entry), system_count)
    listed = entry_lead.new_full(shape, 0)
    lead = entry_lead.new_full(shape, _UNLISTED)
    posterior = entry_lead.new_full(shape, 0)
    listed[entry_to_hypothesis, entry_to_system] = 1
    lead[entry_to_hypothesis, entry_to_system] = entry_lead
    posterior[entry_to_hypothesis, entry_to_system] = entry_posterior
    agreement = expected_bleu(merged.hypotheses.sentence, merged.hypotheses.words, posterior)

    credit_ids = [pooled.vocabulary.add(CREDIT + name) for name in names]
    system_to_credit = hypothesis_to_entry.new_tensor(credit_ids)
    credits = Ragged.from_padded(torch.where(listed > 0, system_to_credit, -1))
    notes = side_by_side([credits, merged.hypotheses.notes])
    return merged.changed(notes=notes), torch.stack([listed, lead, agreement], dim=2)


def finalists(sentence: Tensor, opinions: Tensor, count: int) -> Tensor:
    """Returns the rows of each sentence's `count` hypotheses that the systems agree with most.

    Each system's own best comes first. `opinions` are the `MemberScores` from `merge_lists`.
    """
    _, lead, agreement = opinions.unbind(2)  # [hypothesis, system]
    is_a_best = (lead == 0).any(1)
    score = agreement.mean(1) + is_a_best
    return segment_top_k(score, sentence, int(sentence.max()) + 1, count)


def _pool_lists(lists: Sequence[NBest]) -> tuple[NBest, Tensor]:
    """Returns the entries of all lists, sorted by sentence, and the system of each entry.

    Their features are dropped, since each system has different ones.
    """
    without_features = [nbest.changed(features=nbest.hypotheses.features[:, :0]) for nbest in lists]
    pooled = NBest.cat(without_features)
    entry_to_system = torch.cat(
        [torch.full_like(nbest.hypotheses.sentence, system) for system, nbest in enumerate(lists)]
    )
    order = pooled.hypotheses.sentence.argsort(stable=True)
    return pooled.select(order), entry_to_system[order]


def _leads_and_posteriors(score: Tensor, entry_to_list: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each entry's `lead`, and its posterior probability within its list.

    Systems scale their scores as they like, so each list is measured by its own spread.
    """
    list_count = int(entry_to_list.max()) + 1
    best_score = segment_max(score, entry_to_list, list_count)  # [list]
    deficit = precise(best_score[entry_to_list] - score)  # [entry]
    deficit = deficit.clamp(max=_MAX_DEFICIT)
    total_deficit = segment_sum(deficit, entry_to_list, list_count)
    list_length = segment_sum(torch.ones_like(deficit), entry_to_list, list_count)
    mean_deficit = total_deficit / list_length
    lead = -deficit / mean_deficit[entry_to_list].clamp(min=1e-6)

    logit = _SHARPNESS * lead
    log_normalizer = segment_logsumexp(logit, entry_to_list, list_count)
    posterior = (logit - log_normalizer[entry_to_list]).exp()
    return lead.clamp(min=_UNLISTED).float(), posterior.float()


def expected_bleu(sentence: Tensor, words: Ragged, mass: Tensor) -> Tensor:
    """Returns [hypothesis, system]: smoothed BLEU, from 0 to 1, against expected n-gram counts.

    `mass` is [hypothesis, system]. Each column is a posterior over every sentence's hypotheses.
    """
    posterior = precise(mass)
    matches = _expected_matches(sentence, words, posterior)  # [hypothesis, order, system]
    length = precise(words.lengths[:, None])  # [hypothesis, 1]
    orders = torch.arange(ORDER, device=length.device)
    ngram_count = (length - orders).clamp(min=0)  # [hypothesis, order]
    precision = (matches + 1) / (ngram_count[:, :, None] + 1)
    mean_log_precision = precision.log().mean(1)  # [hypothesis, system]

    sentence_count = int(sentence.max()) + 1
    expected_length = segment_sum(length * posterior, sentence, sentence_count)[sentence]
    log_brevity_penalty = (1 - expected_length / length.clamp(min=1)).clamp(max=0)
    return (mean_log_precision + log_brevity_penalty).exp().float()


def _expected_matches(sentence: Tensor, words: Ragged, posterior: Tensor) -> Tensor:
    """Returns [hypothesis, order, system]: n-gram counts, clipped to those each system expects."""
    first_token, order, key = ngram_keys(words, sentence)  # [occurrence of an n-gram]
    hypothesis = words.value_to_row[first_token]

    # From here on there is one row for each distinct n-gram of each hypothesis.
    row_to_occurrence, occurrence_to_row = distinct_rows([hypothesis, key])
    ones = torch.ones_like(occurrence_to_row)
    count = precise(segment_sum(ones, occurrence_to_row, len(row_to_occurrence))[:, None])
    hypothesis = hypothesis[row_to_occurrence]
    order = order[row_to_occurrence]

    ngram_to_row, row_to_ngram = distinct_rows([key[row_to_occurrence]])
    weighted_count = count * posterior[hypothesis]  # [row, system]
    expected_count = segment_sum(weighted_count, row_to_ngram, len(ngram_to_row))
    clipped_count = torch.minimum(count, expected_count[row_to_ngram])

    hypothesis_count = len(sentence)
    row_to_cell = hypothesis * ORDER + order  # in a flattened [hypothesis, order] table
    matches = segment_sum(clipped_count, row_to_cell, hypothesis_count * ORDER)
    return matches.view(hypothesis_count, ORDER, -1)
