"""The parts of a model: named bundles, each of which is unpacked and checked at its first use."""

import hashlib
import mmap
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any, TypeVar

from torchsmt.errors import InputError
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import MANIFEST, FileEntry

T = TypeVar("T")

_VERIFIED_BYTES = 1 << 26  # larger files are mapped lazily, so only their size is checked


class StoredPart:
    """A file of a model directory. Making one checks the size and maps the file, so that the part
    can still be read after the directory has been given another model."""

    def __init__(self, folder: Path, entry: FileEntry) -> None:
        self._path = folder / Path(entry.name).name
        self._entry = entry
        try:
            size = self._path.stat().st_size
        except (FileNotFoundError, ValueError):
            raise InputError(f"{self._path} is missing.") from None
        except OSError as error:
            raise InputError(f"Cannot read {self._path}: {error.strerror}.") from None
        if size != entry.bytes or size == 0:
            cause = f"it has {size:,} bytes, not {entry.bytes:,}"
            raise InputError(f"{self._path} is damaged or cut short: {cause}.")
        with open(self._path, "rb") as file:
            self._content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._mapped = None if self._path.suffix == ".gz" else Bundle.load(self._path)

    def read(self) -> Bundle:
        if self._entry.bytes <= _VERIFIED_BYTES:
            if hashlib.sha256(self._content).hexdigest() != self._entry.sha256:
                cause = f"its checksum is not the one in {MANIFEST}"
                raise InputError(f"{self._path} is damaged: {cause}.")
        return self._mapped or Bundle.load(self._path, self._content[:])

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the file for itself."""
        return StoredPart, (self._path.parent.resolve(), self._entry)

    def __deepcopy__(self, _: object) -> "StoredPart":
        return self


class Parts(MutableMapping[str, Bundle]):
    """All systems of a model read from the same `Parts`. `origin` is for messages."""

    def __init__(
        self, bundles: Mapping[str, Bundle | StoredPart] | None = None, origin: object = "The model"
    ) -> None:
        self._bundles = dict(bundles or {})
        self._origin = origin
        self._shared: dict[tuple[str, object], Any] = {}

    def __getitem__(self, name: str) -> Bundle:
        if name not in self._bundles:
            raise InputError(f"{self._origin} lacks the part '{name}'.")
        part = self._bundles[name]
        if isinstance(part, StoredPart):
            part = self._bundles[name] = part.read()
        return part

    def __setitem__(self, name: str, bundle: Bundle) -> None:
        self._bundles[name] = bundle

    def __delitem__(self, name: str) -> None:
        del self._bundles[name]

    def __contains__(self, name: object) -> bool:
        return name in self._bundles

    def __iter__(self) -> Iterator[str]:
        return iter(self._bundles)

    def __len__(self) -> int:
        return len(self._bundles)

    def shared(self, name: str, build: Callable[[Bundle], T]) -> T:
        """What `build` makes of a part. It is made once, so all systems have the same parser."""
        if (name, build) not in self._shared:
            self._shared[name, build] = build(self[name])
        built: T = self._shared[name, build]
        return built

    def select(self, names: list[str]) -> "Parts":
        """These parts alone, without reading them."""
        bundles = {name: self._bundles[name] for name in names if name in self._bundles}
        return Parts(bundles, self._origin)
