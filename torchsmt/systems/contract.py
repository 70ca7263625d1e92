"""The System contract: learn from a corpus, and turn sentences into n-best lists."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import nn

from torchsmt.features.contract import GlobalFeature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.segments import segment_top_k
from torchsmt.progress import progress
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.resources import Resources

_RERANKED = 100  # hypotheses that global features choose from, at least


class System(nn.Module):
    """A subclass gives `learn`, `search` and its stored form. `settings` is its own record."""

    name: ClassVar[str]
    batch_words: ClassVar[int] = 1000

    def __init__(self, scorer: LogLinear, settings: Any) -> None:
        super().__init__()
        self.scorer = scorer
        self.settings = settings

    @property
    def device(self) -> torch.device:
        return self.scorer.weights.device

    @classmethod
    def learn(cls, resources: Resources, settings: Any) -> Self:
        raise NotImplementedError

    def parts(self) -> dict[str, Bundle]:
        """All but weights and settings. Systems that name the same part share one file."""
        raise NotImplementedError

    @classmethod
    def from_parts(cls, parts: Mapping[str, Bundle], settings: Any) -> Self:
        raise NotImplementedError

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        """From 1 to n distinct hypotheses for each of a batch of non-empty sentences."""
        raise NotImplementedError

    def decode(self, sentences: Sequence[Sentence], n: int = 1, threads: int = 1) -> NBest:
        """`search` in batches of like length, and then the global features."""
        batches = list(_batches([len(s) for s in sentences], self.batch_words))

        def run(places: list[int]) -> tuple[NBest, list[int]]:
            return self._decode_batch([sentences[place] for place in places], n), places

        if threads == 1 or len(batches) == 1:
            return NBest.merge([run(places) for places in progress(batches, "decoding")])
        with ThreadPoolExecutor(threads) as workers:
            jobs = [workers.submit(run, places) for places in batches]
            try:
                return NBest.merge([job.result() for job in progress(jobs, "decoding")])
            finally:
                workers.shutdown(cancel_futures=True)

    @torch.no_grad()
    def _decode_batch(self, sentences: Sequence[Sentence], n: int) -> NBest:
        rerankers = self.scorer.of_kind(GlobalFeature)
        nbest = self.search(sentences, max(n, _RERANKED) if rerankers else n)
        if not rerankers:
            return nbest
        found = nbest.hypotheses
        values = {name: feature(nbest, sentences) for name, feature in rerankers.items()}
        features = found.features + self.scorer.assemble(values, len(found))
        found = replace(found, features=features, score=weighted_sum(features, self.scorer.weights))
        best = segment_top_k(found.score, found.sentence, len(sentences), n)
        return NBest(found.select(best), nbest.vocabulary)


def _batches(lengths: Sequence[int], words: int) -> Iterator[list[int]]:
    """Places of sentences, longest first, in groups that pad to at most `words`."""
    batch: list[int] = []
    for place in sorted(range(len(lengths)), key=lambda place: -lengths[place]):
        if batch and lengths[batch[0]] * (len(batch) + 1) > words:
            yield batch
            batch = []
        batch.append(place)
    yield batch
