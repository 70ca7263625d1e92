"""Trains the parameters inside feature modules, by scoring the pool's hypotheses again."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.nbest import NBest
from torchsmt.tune.contract import Problem, Solution
from torchsmt.tune.lists import Criterion, GainLists
from torchsmt.tune.settings import TuneSettings

_BATCH_SENTENCES = 32  # in a step
_HYPOTHESES_AT_ONCE = 20_000  # when the whole pool is scored again
_EPSILON = 1e-2  # Adam's. A large one keeps the steps of rarely seen parameters small
_PRETRAINED_RATE = 0.03  # of `tune.learning_rate`


@dataclass(frozen=True)
class Modules:
    """The features that have parameters to train."""

    fresh: Sequence[nn.Parameter]
    pretrained: Sequence[nn.Parameter]
    features: Callable[[NBest], Tensor]  # whole vectors, under the current parameters
    recurrent: Sequence[nn.RNNBase] = ()  # the layers of this kind in those features
    reached: set[int] = field(default_factory=set)  # the ids of parameters that had a gradient

    @property
    def parameters(self) -> list[nn.Parameter]:
        return [*self.fresh, *self.pretrained]

    def flat(self) -> Tensor:
        """Return the values of all parameters, end to end."""
        return torch.cat([parameter.detach().flatten() for parameter in self.parameters])

    @torch.no_grad()
    def assign(self, flat: Tensor) -> None:
        """Set the parameters from a vector that `flat` returned."""
        sizes = [parameter.numel() for parameter in self.parameters]
        parts = flat.split(sizes)
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    @torch.no_grad()
    def refreshed(self, nbest: NBest) -> Tensor:
        """Return the features under the current parameters, as [hypothesis, feature]."""
        slices = positions(nbest.hypotheses.sentence).split(_HYPOTHESES_AT_ONCE)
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
        """Run Adam on each sentence's best hypotheses. `nbest` matches the pool row for row."""
        pool = problem.pool
        vector = solution.weights * solution.sharpness
        lists = GainLists.of(replace(problem, weights=solution.weights))
        pool_scores = pool.features @ vector  # [hypothesis]
        best_rows = segment_top_k(pool_scores, pool.sentence, lists.count, settings.nbest)
        sentence_to_rows = Ragged.from_rows(best_rows, pool.sentence[best_rows], lists.count)
        optimizer = self._optimizer(settings.learning_rate)
        for _ in range(settings.epochs):
            order = torch.randperm(lists.count, generator=random, device="cpu")
            for sentences in order.to(best_rows.device).split(_BATCH_SENTENCES):
                rows = sentence_to_rows.select(sentences.sort().values).values
                with self._differentiable():
                    scores = self.features(nbest.select(rows)) @ vector
                loss_of = criterion(lists.select(rows), random)
                loss = loss_of(scores)
                if loss.requires_grad:
                    loss.backward()
                self._inspect_gradients()
                optimizer.step()
                optimizer.zero_grad()

    @contextmanager
    def _differentiable(self) -> Iterator[None]:
        """cuDNN back-propagates through a recurrent layer only in training mode. Without its
        dropout, the layer computes the same there."""
        before = [(layer, layer.training, layer.dropout) for layer in self.recurrent]
        for layer in self.recurrent:
            layer.training = True
            layer.dropout = 0.0
        try:
            yield
        finally:
            for layer, training, dropout in before:
                layer.training = training
                layer.dropout = dropout

    def _optimizer(self, learning_rate: float) -> torch.optim.Adam:
        groups = [
            {"params": self.fresh, "lr": learning_rate},
            {"params": self.pretrained, "lr": learning_rate * _PRETRAINED_RATE},
        ]
        return torch.optim.Adam(groups, eps=_EPSILON)

    def _inspect_gradients(self) -> None:
        """Make the gradients dense, refuse any that is not finite, and update `reached`."""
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
