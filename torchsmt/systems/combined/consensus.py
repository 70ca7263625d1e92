"""Merges n-best lists, and measures how far each system agrees with each hypothesis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.features.contract import Feature
from torchsmt.metrics.bleu import ORDER
from torchsmt.metrics.forest_bleu import ngram_keys
from torchsmt.ops.hashing import distinct_rows, row_digests
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.segments import segment_logsumexp, segment_max, segment_sum
from torchsmt.search.nbest import NBest

CREDIT = "from "  # opens the note that names a system which proposed a hypothesis
_SHARPNESS = 3.0  # nats from the best of a list to one that is a mean distance behind it
_UNLISTED = -2.0  # the `lead` of a hypothesis that is not on a list; no listed one is lower


class Opinion(Feature):
    """What one system makes of a hypothesis.

    `listed`: whether it proposed it. `lead`: its score less the system's best, over the mean of
    that in the list. `agreement`: its expected BLEU under the system's posterior, which is the
    negative Bayes risk, from expected n-gram counts (DeNero, Chiang and Knight 2009).
    """

    meaning = "what this system makes of it"
    outputs = {"listed": 0.0, "lead": 0.1, "agreement": 1.0}


def merge_lists(lists: Sequence[NBest], names: Sequence[str]) -> tuple[NBest, Tensor]:
    """The distinct hypotheses, and [hypothesis, system, output] for their `Opinion`s.

    A hypothesis keeps the derivation of the first system that has it. Its notes name them all.
    """
    every = NBest.cat([own.changed(features=own.hypotheses.features[:, :0]) for own in lists])
    system = torch.cat([torch.full_like(own.hypotheses.sentence, i) for i, own in enumerate(lists)])
    order = every.hypotheses.sentence.argsort(stable=True)
    every = every.select(order)
    system = system[order]
    found = every.hypotheses
    systems = len(lists)
    rows, which = distinct_rows([found.sentence, row_digests(found.words)])
    merged = every.select(rows)

    lead, posterior = _posteriors(found.score, found.sentence * systems + system)
    listed, leads, mass = (lead.new_full((len(rows), systems), x) for x in (0, _UNLISTED, 0))
    listed[which, system] = 1
    leads[which, system] = lead
    mass[which, system] = posterior
    agreement = expected_bleu(merged.hypotheses.sentence, merged.hypotheses.words, mass)

    credits = rows.new_tensor([every.vocabulary.add(CREDIT + name) for name in names])
    credited = Ragged.from_padded(torch.where(listed > 0, credits, -1))
    pairs = torch.stack([positions(rows), positions(rows) + len(rows)], dim=1)
    both = Ragged.from_lengths(pairs.flatten(), torch.full_like(rows, 2))
    notes = Ragged.cat([credited, merged.hypotheses.notes]).join(both)
    return merged.changed(notes=notes), torch.stack([listed, leads, agreement], dim=2)


def _posteriors(score: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
    """Systems scale their scores as they like, so each list is measured by its own spread."""
    count = int(owner.max()) + 1
    behind = (segment_max(score, owner, count)[owner] - score).double()
    behind = behind.clamp(max=10)  # as for a hypothesis that copies a word where others need not
    mean = segment_sum(behind, owner, count) / segment_sum(torch.ones_like(behind), owner, count)
    lead = -behind / mean[owner].clamp(min=1e-6)
    sharp = _SHARPNESS * lead
    posterior = (sharp - segment_logsumexp(sharp, owner, count)[owner]).exp()
    return lead.clamp(min=_UNLISTED).float(), posterior.float()


def expected_bleu(sentence: Tensor, words: Ragged, mass: Tensor) -> Tensor:
    """[hypothesis, system]: smoothed BLEU, from 0 to 1, against the n-gram counts that each
    column of `mass`, a posterior over every sentence's hypotheses, expects."""
    first, order, key = ngram_keys(words, sentence)
    owner = words.value_to_row[first]
    mass = mass.double()
    count = len(sentence)
    rows, which = distinct_rows([owner, key])
    times = segment_sum(torch.ones_like(which), which, len(rows))[:, None].double()
    owner = owner[rows]
    order = order[rows]
    (kinds, kind) = distinct_rows([key[rows]])
    expected = segment_sum(times * mass[owner], kind, len(kinds))[kind]
    matches = segment_sum(torch.minimum(times, expected), owner * ORDER + order, count * ORDER)
    length = words.lengths[:, None].double()
    totals = (length - torch.arange(ORDER, device=length.device)).clamp(min=0)
    precision = ((matches.view(count, ORDER, -1) + 1) / (totals[:, :, None] + 1)).log().mean(1)
    usual = segment_sum(length * mass, sentence, int(sentence.max()) + 1)[sentence]
    return (precision + (1 - usual / length.clamp(min=1)).clamp(max=0)).exp().float()
