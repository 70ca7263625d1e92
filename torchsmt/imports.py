"""Finds classes by name: ours on first use, and the user's only where the user has named them."""

import hashlib
import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

import msgspec

from torchsmt.errors import InputError, unknown_name

T = TypeVar("T")

_NAME = re.compile(r"[a-z][a-z0-9_+-]*")
_LIBRARIES = "torch", "torchsmt"  # whose lines in a traceback are not the user's


def is_import_path(name: str) -> bool:
    """Whether the name is like `file.py:Class` or `module:Class`."""
    return ":" in name


def import_path(path: str, folder: Path = Path()) -> Any:
    """What `file.py:Class` or `module:Class` names. The search starts in `folder`."""
    place, _, name = path.rpartition(":")
    if not place:
        raise InputError(f"'{path}' is not an import path. Write file.py:Class or module:Class.")
    file = (folder / place).resolve() if place.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"There is no file {folder / place}, which {path} names.")
    root = str(file.parent if file else folder.resolve())
    sys.path.insert(0, root)
    try:
        importlib.invalidate_caches()
        module = _run_file(file) if file else importlib.import_module(place)
    except Exception as error:
        raise users_fault(f"Cannot import {place}", error) from None
    finally:
        sys.path.remove(root)
    if not hasattr(module, name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise unknown_name(f"class in {place}", name, classes)
    return getattr(module, name)


def _run_file(file: Path) -> ModuleType:
    """The file as a module. It runs once for each content, under a name such as `mine@3f2a…`."""
    source = file.read_bytes()
    name = f"{file.stem}@{hashlib.sha256(bytes(file) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file)
        try:
            exec(compile(source, file, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def users_fault(what: str, error: Exception) -> InputError:
    """The error as one line, with the last line of the user's own code that it passed through."""
    modules = filter(None, map(sys.modules.get, _LIBRARIES))
    not_the_users = ("<", *(str(Path(module.__file__ or "").parent) for module in modules))
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(not_the_users) and "importlib" not in frame.filename
    ]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    message = " ".join(str(error).split())
    return InputError(f"{what}{place}: {type(error).__name__}: {message}")


class ClassRecord(msgspec.Struct, frozen=True):
    """What a model remembers of a class of the user's. It is never imported from this."""

    name: str
    module: str
    class_name: str = msgspec.field(name="class")

    @staticmethod
    def of(name: str, user_class: type) -> "ClassRecord":
        return ClassRecord(name, user_class.__module__.partition("@")[0], user_class.__name__)

    @property
    def likely_path(self) -> str:
        """For a message that asks the user to name the class."""
        file = "FILE" if self.module == "__main__" else self.module.replace(".", "/")
        return f"{file}.py:{self.class_name}"

    def if_imported(self) -> type | None:
        """The class, if the running program has imported its module by itself."""
        member = getattr(sys.modules.get(self.module), "__dict__", {}).get(self.class_name)
        return member if isinstance(member, type) else None


class Code:
    """The systems, metrics and text steps of the user's that one model may use."""

    def __init__(self, given: Iterable[str | type] | str = (), folder: Path = Path()) -> None:
        """`given` are classes, or import paths that start in `folder`."""
        self.folder = folder
        self.classes: list[type] = []
        self.records: list[ClassRecord] = []  # of those that the model was made with
        for named in [given] if isinstance(given, str) else given:
            self.add(named)

    def add(self, named: str | type) -> type:
        user_class = import_path(named, self.folder) if isinstance(named, str) else named
        if not isinstance(user_class, type):
            raise InputError(f"{named} is not a class.")
        if user_class not in self.classes:
            self.classes.append(user_class)
        return user_class

    def paths(self) -> list[tuple[str, Path]] | None:
        """The import path and folder by which another process finds each class. None if one was
        defined in a script, a notebook or a function."""
        paths = []
        for user_class in self.classes:
            module = sys.modules.get(user_class.__module__)
            file = getattr(module, "__file__", None)
            is_global = getattr(module, user_class.__name__, None) is user_class
            if not (file and is_global) or user_class.__module__ == "__main__":
                return None
            if "@" in user_class.__module__:
                paths.append((f"{file}:{user_class.__name__}", Path()))
                continue
            depth = user_class.__module__.count(".") + (Path(file).name == "__init__.py")
            root = Path(file).resolve().parents[depth]
            paths.append((f"{user_class.__module__}:{user_class.__name__}", root))
        return paths


class Registry(Generic[T]):
    """The classes of one kind. Iterating gives the names of the built-in ones.

    `base` and the values of `built_in` are import paths, so that no module loads before its time.
    """

    def __init__(self, kind: str, base: str, built_in: Mapping[str, str]) -> None:
        self._kind = kind
        self._base = base
        self._built_in = built_in

    def __iter__(self) -> Iterator[str]:
        return iter(self._built_in)

    def __contains__(self, name: object) -> bool:
        return name in self._built_in

    def __len__(self) -> int:
        return len(self._built_in)

    def names(self, code: Code) -> list[str]:
        """The built-in names, and those of the user's classes of this kind."""
        return [*self._built_in, *self._of_user(code)]

    def name_of(self, named: str, code: Code) -> str:
        """The name behind a name or an import path. The class of a path joins `code`."""
        if not is_import_path(named):
            return named
        user_class = code.add(named)
        if not issubclass(user_class, base := _our_class(self._base)):
            package = base.__module__.rpartition(".")[0]
            raise InputError(f"{named} is not a {self._kind}. Subclass {package}.{base.__name__}.")
        return self._checked_name(user_class)

    def find(self, name: str, code: Code | None = None) -> type[T]:
        code = code or Code()
        users = self._of_user(code)
        if name in self._built_in:
            built_in: type[T] = _our_class(self._built_in[name])
            return built_in
        records = [record for record in code.records if record.name == name]
        if name not in users:
            for imported in filter(None, (record.if_imported() for record in records)):
                code.add(imported)
        if user_class := self._of_user(code).get(name):
            if ClassRecord.of(name, user_class) not in records:
                code.records.append(ClassRecord.of(name, user_class))
            return user_class
        if records:
            path = records[-1].likely_path
            raise InputError(
                f"'{name}' is a {self._kind} of your own, and loading imports no code unasked. "
                f"Name its file, as in --code {path} or load(..., code=['{path}'])."
            )
        advice = "Give your own as file.py:Class or module:Class."
        raise InputError(f"{unknown_name(self._kind, name, self.names(code))} {advice}")

    def _of_user(self, code: Code) -> dict[str, type[T]]:
        by_name: dict[str, type[T]] = {}
        for user_class in code.classes:
            if issubclass(user_class, _our_class(self._base)):
                name = self._checked_name(user_class)
                if by_name.setdefault(name, user_class) is not user_class:
                    raise InputError(f"Two of your classes are the {self._kind} '{name}'.")
        return by_name

    def _checked_name(self, user_class: type) -> str:
        name = getattr(user_class, "name", None)
        described = f"The {self._kind} {user_class.__name__}"
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InputError(f'{described} needs a name in lower case, as in name = "mine".')
        if name in self._built_in:
            raise InputError(f"{described} has the name '{name}', which a built-in one has.")
        if inspect.isabstract(user_class):
            missing = " and ".join(sorted(vars(user_class)["__abstractmethods__"]))
            raise InputError(f"{described} must define {missing}.")
        return name


def _our_class(path: str) -> Any:
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name)
