"""Named features and one weight for each of their outputs."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError, unknown_name
from torchsmt.features.contract import Feature, checked

K = TypeVar("K", bound=Feature)


def weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """`values @ weights`, but rounded the same way whatever the number of rows."""
    total = values.new_zeros(len(values))
    for column, weight in zip(values.unbind(1), weights.unbind(), strict=True):
        total = total + column * weight
    return total


class LogLinear(nn.Module):
    """A feature vector lists the outputs of the features in the order in which they were added."""

    weights: Tensor

    def __init__(self, features: Mapping[str, Feature]) -> None:
        super().__init__()
        self.features = nn.ModuleDict()
        self.resting: frozenset[str] = frozenset()  # rerankers that are not run for now
        self.columns: dict[str, slice] = {}
        self.register_buffer("weights", torch.zeros(0, device="cpu"))
        for name, feature in features.items():
            self.add(name, feature)
        self._own = frozenset(features)

    @property
    def added(self) -> dict[str, Feature]:
        """The features that the system was not made with."""
        return {name: f for name, f in self.of_kind(Feature).items() if name not in self._own}

    def add(self, name: str, feature: Feature) -> None:
        if not isinstance(feature, Feature) or not isinstance(feature.outputs, Mapping):
            kind = "an instance of a Feature, whose outputs map names to weights"
            raise InputError(f"'{name}' must be {kind}.")
        if name in self.columns:
            raise InputError(f"There is already a feature named '{name}'.")
        if not name or any(c.isspace() or c == "." for c in name) or hasattr(self.features, name):
            raise InputError(f"'{name}' cannot name a feature. Use a word like MyFeature.")
        self.features[name] = feature.to(self.weights.device).eval()
        self.columns[name] = slice(len(self.weights), len(self.weights) + len(feature.outputs))
        initial = self.weights.new_tensor(list(feature.outputs.values()))
        self.weights = torch.cat([self.weights, initial])

    def of_kind(self, kind: type[K]) -> dict[str, K]:
        return {name: f for name, f in self.features.items() if isinstance(f, kind)}

    def weights_of(self, name: str) -> Tensor:
        return self.weights[self.columns[name]]

    def score(self, name: str, values: Tensor) -> Tensor:
        """The weighted sum of one feature's [row, output] values."""
        values = values if name in self._own else checked(self[name], values, len(values)).float()
        return weighted_sum(values, self.weights_of(name))

    def assemble(self, values: Mapping[str, Tensor], rows: int) -> Tensor:
        """[row, feature] from the values of some features. The others are zero."""
        vectors = self.weights.new_zeros((rows, len(self.weights)))
        for name, block in values.items():
            is_ours = name in self._own
            vectors[:, self.columns[name]] = block if is_ours else checked(self[name], block, rows)
        return vectors

    @property
    def names(self) -> list[str]:
        """One for each column: the feature's name, and the output's too if there are several."""
        return [
            name if len(feature.outputs) == 1 else f"{name}.{output}"
            for name, feature in self.of_kind(Feature).items()
            for output in feature.outputs
        ]

    @property
    def tunable(self) -> Tensor:
        features = self.of_kind(Feature).values()
        flags = [feature.tunable for feature in features for _ in feature.outputs]
        return torch.tensor(flags, device=self.weights.device)

    def named_weights(self) -> dict[str, float]:
        # The shortest decimals that read back as the same single-precision numbers.
        weights = (float(str(weight)) for weight in self.weights.cpu().numpy())
        return dict(zip(self.names, weights, strict=True))

    def set_weights(self, weights: Mapping[str, float]) -> None:
        """Change the weights that are named."""
        current = self.named_weights()
        for name, weight in weights.items():
            if name not in current:
                raise unknown_name("feature", name, current)
            if not math.isfinite(weight):
                raise ValueError(f"The weight of {name} must be finite, but is {weight}.")
        self.weights = self.weights.new_tensor(list((current | dict(weights)).values()))

    def switch_off(self, features: Iterable[str]) -> None:
        """Give all outputs of these features a weight of zero."""
        self.weights = self.weights.clone()
        for name in features:
            if name not in self.columns:
                raise unknown_name("feature", name, self.columns)
            self.weights[self.columns[name]] = 0

    def __getitem__(self, name: str) -> Feature:
        return cast(Feature, self.features[name])
