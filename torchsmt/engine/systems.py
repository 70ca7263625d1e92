"""The systems of a model, each of which is built when it is first used."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchsmt.systems.contract import System

_building = threading.RLock()


class Systems(nn.Module):
    """Reads like a dictionary. As a module it behaves as if all systems had been built."""

    _placement: Tensor  # empty; it follows `to`, and so tells where a new system belongs

    def __init__(self, names: list[str], build: Callable[[str], System]) -> None:
        super().__init__()
        self._names = names
        self._build = build
        self.register_buffer("_placement", torch.zeros(0, device="cpu"), persistent=False)

    @property
    def device(self) -> torch.device:
        return self._placement.device

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> System:
        with _building:
            if name not in self._modules:
                # Systems share modules, so a new one is put together with all of them on the CPU.
                device = self.device
                self.cpu()
                try:
                    with torch.device("cpu"), torch.inference_mode(False):
                        self._modules[name] = self._build(name)
                finally:
                    self.to(device)
        system = self._modules[name]
        assert isinstance(system, System)
        return system

    def keys(self) -> list[str]:
        return list(self._names)

    def values(self) -> list[System]:
        return [self[name] for name in self._names]

    def items(self) -> list[tuple[str, System]]:
        return [(name, self[name]) for name in self._names]

    def append(self, name: str) -> None:
        self._names.append(name)

    def built(self) -> dict[str, System]:
        return {name: self[name] for name in list(self._modules)}

    def named_modules(self, *arguments: Any, **keywords: Any) -> Any:
        self.values()
        return super().named_modules(*arguments, **keywords)

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        self.values()
        return super().state_dict(*arguments, **keywords)

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        self.values()
        super()._load_from_state_dict(*arguments, **keywords)
