"""Writes that either happen whole or not at all, and the tensor files built on them."""

import gzip
import hashlib
import io
import json
import os
import secrets
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log

_TYPES = {  # as the safetensors format names them
    torch.bool: "BOOL",
    torch.uint8: "U8",
    torch.int8: "I8",
    torch.int16: "I16",
    torch.int32: "I32",
    torch.int64: "I64",
    torch.float16: "F16",
    torch.bfloat16: "BF16",
    torch.float32: "F32",
    torch.float64: "F64",
    torch.complex64: "C64",
}
_DAMAGE = (
    safetensors.SafetensorError,
    zlib.error,
    EOFError,
    OSError,
    KeyError,
    TypeError,
    ValueError,
)


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` if the block ends without an error.

    What is `durable` survives a loss of power too.
    """
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device, not a file.")
    path = path.resolve() if path.is_symlink() else path
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        if durable:
            with open(scratch, "rb+") as written:
                os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {cause}.") from None
    finally:
        if scratch.parent.is_dir():
            scratch.unlink(missing_ok=True)


def delete(path: Path) -> None:
    """Windows refuses while any program has the file mapped. It then stays, which does no harm."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        log.warning("%s is no longer needed, but is in use. Delete it later.", path)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None


@contextmanager
def _writing(path: Path, level: int, durable: bool = True) -> Iterator[io.BufferedIOBase]:
    """`replacing`, as a stream that compresses at this level if the name ends in .gz."""
    with replacing(path, durable) as scratch, open(scratch, "wb") as raw:
        with gzip.GzipFile("", "wb", level, raw, 0) if path.suffix == ".gz" else raw as stream:
            yield stream


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """UTF-8, compressed if the name ends in .gz."""
    lines = iter(lines)
    with _writing(path, 3) as stream:
        while block := list(islice(lines, 10_000)):
            stream.write("".join(f"{line}\n" for line in block).encode())


def write_bytes(path: Path, content: bytes) -> None:
    """Compressed if the name ends in .gz."""
    with _writing(path, 3) as stream:
        stream.write(content)


def write_json(path: Path, data: Any) -> None:
    write_lines(path, [json.dumps(data, indent=2, ensure_ascii=False)])


def json_to_tensor(data: Any) -> Tensor:
    """For tables of strings that are too large for a file's header."""
    packed = zlib.compress(json.dumps(data, ensure_ascii=False).encode(), 3)
    return torch.frombuffer(bytearray(packed), dtype=torch.uint8)


def json_from_tensor(packed: Tensor) -> Any:
    return json.loads(zlib.decompress(packed.cpu().numpy().tobytes()))


def raw_bytes(tensor: Tensor) -> memoryview:
    flat = tensor.detach().cpu().contiguous().flatten()
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data


def checksum(path: Path) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@dataclass
class Bundle:
    """Named tensors and JSON values: the stored form of every table and module.

    Names nest with dots. A bundle is one safetensors file, which is memory-mapped when read,
    unless its name ends in .gz.
    """

    tensors: dict[str, Tensor] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    path: Path | None = field(default=None, compare=False)  # of the file that it was read from

    @staticmethod
    def of(**parts: Any) -> "Bundle":
        """From tensors, `Ragged`s, other bundles and JSON values."""
        bundle = Bundle()
        for name, part in parts.items():
            if isinstance(part, Ragged):
                part = Bundle({"values": part.values, "offsets": part.offsets})
            if isinstance(part, Bundle):
                bundle.tensors |= {f"{name}.{key}": item for key, item in part.tensors.items()}
                bundle.values |= {f"{name}.{key}": item for key, item in part.values.items()}
            elif isinstance(part, Tensor):
                bundle.tensors[name] = part
            else:
                bundle.values[name] = part
        return bundle

    def __getitem__(self, name: str) -> Any:
        return self.tensors[name] if name in self.tensors else self.values[name]

    def copied(self) -> "Bundle":
        return Bundle({name: tensor.clone() for name, tensor in self.tensors.items()}, self.values)

    def rounded(self) -> "Bundle":
        """With eight significant bits in each score, which compresses well. Counts stay exact."""
        tensors = dict(self.tensors)
        for name, tensor in self.tensors.items():
            if tensor.dtype == torch.float32 and not torch.equal(tensor, tensor.round()):
                tensors[name] = tensor.bfloat16().float()
        return Bundle(tensors, self.values)

    def part(self, name: str) -> "Bundle":
        return Bundle(_under(name, self.tensors), _under(name, self.values))

    def ragged(self, name: str) -> Ragged:
        return Ragged(self[f"{name}.values"], self[f"{name}.offsets"])

    def columns(self) -> dict[str, Any]:
        """The tensors and `Ragged`s."""
        names = dict.fromkeys(name.partition(".")[0] for name in self.tensors)
        return {name: self[name] if name in self.tensors else self.ragged(name) for name in names}

    def digest(self) -> str:
        """A hash of the content."""
        digest = hashlib.sha256(json.dumps(self.values, sort_keys=True).encode())
        for name, tensor in sorted(self.tensors.items()):
            digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
            digest.update(raw_bytes(tensor))
        return digest.hexdigest()

    def save(self, path: Path, durable: bool = True) -> None:
        """Tensor by tensor, since the safetensors library would hold a copy of them all."""
        header: dict[str, Any] = {"__metadata__": {"values": json.dumps(self.values)}}
        widest_first = sorted(self.tensors.items(), key=lambda item: -item[1].itemsize)
        end = 0
        for name, tensor in widest_first:
            place = [end, end := end + tensor.nbytes]
            header[name] = {
                "dtype": _TYPES[tensor.dtype],
                "shape": tensor.shape,
                "data_offsets": place,
            }
        header["__metadata__"]["names"] = json.dumps(list(self.tensors))
        text = json.dumps(header).encode()
        text += b" " * (-len(text) % 8)
        with _writing(path, 7, durable) as stream:
            stream.write(len(text).to_bytes(8, "little") + text)
            for _, tensor in widest_first:
                stream.write(raw_bytes(tensor))

    @staticmethod
    def load(path: Path, compressed: bytes | None = None) -> "Bundle":
        """`compressed` is the content of a .gz file, if that has been read already."""
        try:
            if path.suffix == ".gz":
                notes, tensors = _unpacked(compressed or path.read_bytes())
            else:
                notes, tensors = _mapped(path)
            names = json.loads(notes["names"]) if "names" in notes else tensors
            tensors = {name: tensors[name] for name in names}
            return Bundle(tensors, json.loads(notes["values"]), path.resolve())
        except FileNotFoundError:
            raise InputError(f"{path} is missing.") from None
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged or cut short ({error}).") from None


def _mapped(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    with safetensors.safe_open(path, framework="pt") as stored:
        names = stored.keys()
        return stored.metadata(), {name: stored.get_tensor(name) for name in names}


def _unpacked(compressed: bytes) -> tuple[dict[str, str], dict[str, Tensor]]:
    content = gzip.decompress(compressed)
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return header["__metadata__"], safetensors.torch.load(content)


def _under(name: str, items: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{name}."
    return {key[len(prefix) :]: item for key, item in items.items() if key.startswith(prefix)}
