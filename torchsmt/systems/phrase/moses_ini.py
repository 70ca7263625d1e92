"""Reads a moses.ini into a phrase system, and writes a phrase system out for Moses."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import torch

from torchsmt.errors import InputError
from torchsmt.features.builtin import (
    LANGUAGE_MODEL,
    Guesses,
    LanguageModel,
    RulePenalty,
    StoredScores,
    UnknownWordPenalty,
    WordPenalty,
)
from torchsmt.features.contract import Feature
from torchsmt.features.deletion import WordDeletion
from torchsmt.features.loglinear import LogLinear
from torchsmt.lm.arpa import read_arpa, write_arpa
from torchsmt.lm.model import NGramModel
from torchsmt.progress import log
from torchsmt.settings import override
from torchsmt.storage.files import make_folder, write_lines
from torchsmt.systems.phrase.features import (
    SCORE_NAMES,
    Distortion,
    LexicalReordering,
    table_scores,
)
from torchsmt.systems.phrase.moses_tables import read_tables, write_tables
from torchsmt.systems.phrase.settings import PhraseSettings
from torchsmt.systems.phrase.system import PhraseSystem
from torchsmt.text.escapes import MARKER, unescape
from torchsmt.text.reading import line_error, read_lines
from torchsmt.text.vocabulary import UNKNOWN, Vocabulary

_PLAIN: dict[str, type[Feature]] = {
    "WordPenalty": WordPenalty,
    "PhrasePenalty": RulePenalty,
    "UnknownWordPenalty": UnknownWordPenalty,
    "Distortion": Distortion,
}
_TABLE = "PhraseDictionaryMemory"
_REORDERING = "LexicalReordering"
_LANGUAGE_MODELS = ("KENLM", "SRILM", "IRSTLM")
_REORDERING_TYPE = "wbe-msd-bidirectional-fe-allff"
_ARGUMENTS = {  # None allows any value
    **dict.fromkeys(
        ("name", "path", "num-features", "table-limit", "order", "lazyken", "load", "tuneable")
    ),
    **dict.fromkeys(("factor", "input-factor", "output-factor"), ("0",)),
    "oov-feature": ("0", "false"),
    "type": (_REORDERING_TYPE, "wbe-msd-bidirectional-fe", "msd-bidirectional-fe"),
}
_FIXED_SECTIONS = {"input-factors": ["0"], "output-factors": ["0"], "inputtype": ["0"]}
_READ_SECTIONS = {
    "feature",
    "weight",
    "weight-file",
    "distortion-limit",
    "mapping",
    "max-phrase-length",
    "n-best-list",
}
_RULED_OUT = -25.0  # nats
_SECTIONS_WITHOUT_EFFECT = {  # on the model; they steer Moses' own search and logging
    "factor-delimiter",  # which nothing parts, with one factor
    "search-algorithm",
    "cube-pruning-pop-limit",
    "cube-pruning-diversity",
    "stack",
    "beam-threshold",
    "threads",
    "v",
    "verbose",
}


@dataclass(frozen=True)
class _Declared:
    line: int
    kind: str
    name: str
    arguments: dict[str, str]


class _Ini:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.escaped = False
        self.sections: dict[str, list[tuple[int, str]]] = {}
        entries = None
        for number, raw in enumerate(read_lines(path), 1):
            self.escaped |= raw.strip() == MARKER
            line = " ".join(raw.partition("#")[0].split())
            if line.startswith("[") and line.endswith("]"):
                name = line[1:-1]
                if name not in (*_READ_SECTIONS, *_FIXED_SECTIONS, *_SECTIONS_WITHOUT_EFFECT):
                    raise line_error(path, number, f"torchsmt lacks the setting {line}.")
                entries = self.sections.setdefault(name, [])
            elif line and entries is None:
                raise line_error(path, number, "expected a [section]. Is this a moses.ini?")
            elif line and entries is not None:
                entries.append((number, line))
        for name, allowed in (_FIXED_SECTIONS | {"mapping": ["0 T 0", "T 0"]}).items():
            for number, line in self.sections.get(name, []):
                if line not in allowed:
                    raise line_error(
                        path, number, f"torchsmt supports only '{allowed[0]}' in [{name}]."
                    )

    def features(self) -> list[_Declared]:
        declared: list[_Declared] = []
        seen: Counter[str] = Counter()
        for number, line in self.sections.get("feature", []):
            kind, *fields = line.split()
            if kind not in (*_PLAIN, _TABLE, _REORDERING, *_LANGUAGE_MODELS):
                raise line_error(self.path, number, f"torchsmt lacks the feature {kind}.")
            if seen[kind] and kind not in _LANGUAGE_MODELS:
                raise line_error(self.path, number, f"torchsmt lacks support for a second {kind}.")
            arguments = dict(field.partition("=")[::2] for field in fields)
            for key, value in arguments.items():
                if key not in _ARGUMENTS or value not in (_ARGUMENTS[key] or [value]):
                    raise line_error(
                        self.path, number, f"torchsmt lacks {kind} with {key}={value}."
                    )
            name = arguments.get("name", f"{kind}{seen[kind]}")
            if not name.isidentifier() or any(other.name == name for other in declared):
                raise line_error(
                    self.path, number, f"the name '{name}' is taken or not a plain word."
                )
            declared.append(_Declared(number, kind, name, arguments))
            seen[kind] += 1
        if not seen[_TABLE]:
            raise InputError(f"{self.path} declares no {_TABLE} under [feature].")
        return declared

    def file(self, feature: _Declared) -> Path:
        """Relative paths start at the moses.ini, or else at the working directory, as in Moses."""
        given = feature.arguments.get("path", "")
        return self._found(given, feature.line, f"{feature.kind} has no file at path={given}.")

    def _found(self, given: str, line: int, if_missing: str) -> Path:
        for path in (self.path.parent / given, Path(given)):
            for candidate in (path, Path(f"{path}.gz")):
                if given and candidate.is_file():
                    return candidate
        raise line_error(self.path, line, if_missing)

    def number(self, line: int, text: str, least: int) -> int:
        if not (text.removeprefix("-").isdecimal() and int(text) >= least):
            raise line_error(
                self.path, line, f"expected a whole number from {least} up, not '{text}'."
            )
        return int(text)

    def put_weights(self, scorer: LogLinear) -> None:
        missing = {name for name, feature in scorer.of_kind(Feature).items() if feature.tunable}
        for number, line in self.sections.get("weight", []):
            name, _, text = (part.strip() for part in line.partition("="))
            if name not in scorer.columns:
                raise line_error(self.path, number, f"no feature is named {name}.")
            try:
                weights = [float(weight) for weight in text.split()]
            except ValueError:
                weights = []
            if len(weights) != len(scorer[name].outputs) or not math.isfinite(sum(weights)):
                raise line_error(
                    self.path, number, f"{name} needs {len(scorer[name].outputs)} weights."
                )
            scorer.weights[scorer.columns[name]] = scorer.weights.new_tensor(weights)
            missing.discard(name)
        for number, given in self.sections.get("weight-file", []):
            path = self._found(given, number, f"there is no file at {given}.")
            if any(line.partition("#")[0].strip() for line in read_lines(path)):
                log.warning(
                    "As in Moses, %s weighs only sparse features, and there are none.", path
                )
        if missing:
            raise InputError(f"{self.path} has no weights for {', '.join(sorted(missing))}.")


def read_moses(path: Path) -> PhraseSystem:
    ini = _Ini(path)
    declared = ini.features()
    by_kind = {feature.kind: feature for feature in declared}
    entry = by_kind[_TABLE]
    count = ini.number(entry.line, entry.arguments.get("num-features", "4"), 1)
    search = {"table_limit": ini.number(entry.line, entry.arguments.get("table-limit", "20"), 0)}
    line, limit = ini.sections.get("distortion-limit", [(0, "-1")])[-1]
    search["distortion_limit"] = ini.number(line, limit, -1)
    try:
        settings = override(PhraseSettings(), {"search": search})
    except InputError as error:
        raise line_error(path, line, str(error)) from None

    files = {f.name: ini.file(f) for f in declared if f.kind not in _PLAIN}
    models = {f.name: _read_language_model(ini, f) for f in declared if f.kind in _LANGUAGE_MODELS}
    source = Vocabulary()
    target = Vocabulary(word for _, words in models.values() for word in words)
    reordering = files[by_kind[_REORDERING].name] if _REORDERING in by_kind else None
    spell = unescape if ini.escaped else str
    table = read_tables(files[entry.name], count, reordering, (source, target), spell)
    for line, longest in ini.sections.get("max-phrase-length", []):
        table.depth = min(table.depth, ini.number(line, longest, 1))

    def build(feature: _Declared) -> Feature:
        if feature.kind in _LANGUAGE_MODELS:
            model, words = models[feature.name]
            return LanguageModel(model, target.ids_in(words), _score_if_ruled_out(model))
        if feature.kind == _TABLE:
            return table_scores(SCORE_NAMES if count == 4 else [f"score{i}" for i in range(count)])
        return LexicalReordering() if feature.kind == _REORDERING else _PLAIN[feature.kind]()

    # Moses lists the features that have state first.
    declared.sort(key=lambda f: f.kind not in (_REORDERING, "Distortion", *_LANGUAGE_MODELS))
    scorer = LogLinear({feature.name: build(feature) for feature in declared})
    ini.put_weights(scorer)
    return PhraseSystem.assembled(table, (source, target), scorer, settings)


def _read_language_model(ini: _Ini, feature: _Declared) -> tuple[NGramModel, Vocabulary]:
    """Moses gives `order` to SRILM and IRSTLM. Its KenLM always uses the whole file."""
    path = ini.file(feature)
    given = feature.arguments.get("order")
    order = ini.number(feature.line, given, 1) if given else None
    model, words = read_arpa(path, most_order=None if feature.kind == "KENLM" else order)
    if order and order < model.order:
        log.warning("As in Moses, KENLM ignores order=%d and uses all of %s.", order, path)
    return model, words


def _score_if_ruled_out(model: NGramModel) -> float:
    """That of an unknown word, if it is far below any that a corpus would give it. Else 0."""
    empty_history = torch.zeros(1, dtype=torch.long)
    score = float(model.step(empty_history, torch.tensor([UNKNOWN]))[0])
    return score if score < _RULED_OUT else 0.0


def nbest_list_of(path: Path) -> tuple[str, int] | None:
    """The file and the size that [n-best-list] gives, if any."""
    ini = _Ini(path)
    fields = [
        (n, field) for n, line in ini.sections.get("n-best-list", []) for field in line.split()
    ]
    if not fields:
        return None
    if len(fields) < 2 or [field for _, field in fields[2:]] not in ([], ["distinct"]):
        raise line_error(path, fields[0][0], "expected a file, a size, and maybe 'distinct'.")
    size = ini.number(*fields[1], 0)
    return (fields[0][1], size) if size else None


def write_moses(system: PhraseSystem, folder: Path, without: Collection[str] = ()) -> Path:
    """Write moses.ini and its tables, with absolute paths. Only an earlier export is replaced."""
    folder = folder.resolve()
    path, phrases, reordering, arpa = (
        folder / name
        for name in ("moses.ini", "phrase-table.gz", "reordering-table.gz", "lm.arpa.gz")
    )
    if any(character.isspace() or character in "#=" for character in str(folder)):
        raise InputError(f"Moses cannot read a path with a space, '#' or '=': {folder}")
    if not (path.is_file() and path.read_bytes().startswith(MARKER.encode())):
        for taken in filter(Path.exists, (path, phrases, reordering, arpa)):
            raise InputError(f"{taken} exists and will not be overwritten. Choose another folder.")
    search = system.settings.search
    scorer = system.scorer
    factors = "input-factor=0 output-factor=0"
    kinds = {kind: name for name, kind in _PLAIN.items()}
    features = []
    exported = {
        name: feature
        for name, feature in scorer.of_kind(Feature).items()
        if name not in without and type(feature) is not Guesses  # Moses copies unknown words
    }
    weights = {
        name: list(scorer.named_weights().values())[scorer.columns[name]] for name in exported
    }
    deletion = exported.pop("Deletion") if type(exported.get("Deletion")) is WordDeletion else None
    assert deletion is None or isinstance(deletion, WordDeletion)
    for name, feature in exported.items():
        if deletion and type(feature) is StoredScores:  # to Moses it is one more of those
            weights[name] += weights.pop("Deletion")
        sized = f"name={name} num-features={len(weights[name])} {factors}"
        if type(feature) is StoredScores:
            features.append(f"{_TABLE} {sized} table-limit={search.table_limit} path={phrases}")
        elif type(feature) is LexicalReordering:
            features.append(f"{_REORDERING} {sized} type={_REORDERING_TYPE} path={reordering}")
        elif type(feature) is LanguageModel:
            if feature.model.order < 2:
                raise InputError("Moses cannot load a language model of order 1.")
            features.append(f"KENLM name={name} factor=0 order={feature.model.order} path={arpa}")
        elif type(feature) in kinds:
            features.append(f"{kinds[type(feature)]} name={name}")
        else:
            raise InputError(f"Moses has no counterpart of the feature {name}.")
    sections = {
        "input-factors": ["0"],
        "mapping": ["0 T 0"],
        "distortion-limit": [str(search.distortion_limit)],
        "feature": features,
        "weight": [f"{name}= {' '.join(map(str, own))}" for name, own in weights.items()],
    }
    make_folder(folder)
    # The ini comes first, since it marks the folder as ours if a later write is interrupted.
    write_lines(
        path, [MARKER, *("\n".join([f"\n[{name}]", *body]) for name, body in sections.items())]
    )
    write_tables(
        system.table,
        (system.source_vocabulary, system.target_vocabulary),
        phrases,
        reordering,
        deletion,
    )
    language_model = scorer.of_kind(LanguageModel)[LANGUAGE_MODEL].model
    write_arpa(arpa, language_model, system.target_vocabulary, always_escape=True)
    return path
