"""Trains the parameters inside feature modules, by scoring the pool's hypotheses again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.nbest import NBest
from torchsmt.tune.contract import Problem, Solution, TuneSettings
from torchsmt.tune.lists import Criterion, Lists

_SENTENCES = 32  # in a step
_REFRESHED = 20_000  # hypotheses scored at once
_EPSILON = 1e-2  # Adam's. A large one keeps the steps of rarely seen parameters small
_PRETRAINED_RATE = 0.03  # of `tune.learning_rate`


@dataclass(frozen=True)
class Modules:
    """The features that have parameters to train."""

    fresh: Sequence[nn.Parameter]
    pretrained: Sequence[nn.Parameter]
    features: Callable[[NBest], Tensor]  # whole vectors, under the current parameters
    reached: set[int] = field(default_factory=set)  # the ids of those that had a gradient

    @property
    def parameters(self) -> list[nn.Parameter]:
        return [*self.fresh, *self.pretrained]

    def flat(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.parameters])

    @torch.no_grad()
    def assign(self, flat: Tensor) -> None:
        parts = flat.split([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    @torch.no_grad()
    def refreshed(self, nbest: NBest) -> Tensor:
        slices = positions(nbest.hypotheses.sentence).split(_REFRESHED)
        return torch.cat([self.features(nbest.select(rows)) for rows in slices])

    @torch.enable_grad()
    def train(
        self,
        problem: Problem,
        nbest: NBest,
        solution: Solution,
        criterion: Criterion,
        settings: TuneSettings,
        random: torch.Generator,
    ) -> None:
        """Adam, on each sentence's best hypotheses. `nbest` matches the pool row for row."""
        pool = problem.pool
        vector = solution.weights * solution.sharpness
        lists = Lists.of(replace(problem, weights=solution.weights))
        best = segment_top_k(pool.features @ vector, pool.sentence, lists.count, settings.nbest)
        rows = Ragged.from_rows(best, pool.sentence[best], lists.count)
        rate = settings.learning_rate
        groups = [
            {"params": self.fresh, "lr": rate},
            {"params": self.pretrained, "lr": rate * _PRETRAINED_RATE},
        ]
        optimizer = torch.optim.Adam(groups, eps=_EPSILON)
        for _ in range(settings.epochs):
            order = torch.randperm(lists.count, generator=random, device="cpu").to(best.device)
            for sentences in order.split(_SENTENCES):
                chosen = rows.select(sentences.sort().values).values
                scores = self.features(nbest.select(chosen)) @ vector
                loss = criterion(lists.select(chosen), random)(scores)
                if loss.requires_grad:
                    loss.backward()
                self._inspect_gradients()
                optimizer.step()
                optimizer.zero_grad()

    def _inspect_gradients(self) -> None:
        for parameter in self.parameters:
            if parameter.grad is None:
                continue
            parameter.grad = parameter.grad.to_dense()  # an embedding's may be sparse
            if not bool(parameter.grad.isfinite().all()):
                raise InputError(
                    "A feature's gradient was NaN or infinite. Check its forward method."
                )
            if bool(parameter.grad.any()):
                self.reached.add(id(parameter))
