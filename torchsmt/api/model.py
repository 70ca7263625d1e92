"""`Model` and `load`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from torchsmt.corpus.segments import Document, Segment
from torchsmt.engine.correcting import learn
from torchsmt.engine.engine import Engine, open_engine
from torchsmt.engine.features import Features, named_features
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.engine.request import Request
from torchsmt.engine.translation import translate
from torchsmt.imports import Code
from torchsmt.progress import log
from torchsmt.systems.contract import System
from torchsmt.text.reading import PathLike, require_same_length


class Model(nn.Module):
    """Made by `torchsmt.load` or `torchsmt.train`. Move it with `.to(device)`."""

    def __init__(self, engine: Engine, summary: str = "") -> None:
        super().__init__()
        self.summary = summary  # the report of its training, if that has just ended
        self.engine = engine
        self.systems = engine.systems

    @property
    def dev_scores(self) -> dict[str, float]:
        return self.engine.dev_scores

    def system(self, name: str | None = None) -> System:
        """The system of that name, or else the default one, or else the best on the dev set."""
        return self.engine.system(name)

    def translate(
        self,
        sentences: Iterable[Segment],
        *,
        system: str | None = None,
        glossary: Mapping[str, str] | None = None,
        pretokenized: bool = False,
        threads: int = 1,
    ) -> list[str]:
        """One translation for each sentence. `glossary` maps terms to the translations they get."""
        request = Request(system, 1, glossary, pretokenized, explains=False)
        return [best.text for best, *_ in translate(self.engine, sentences, request, threads)]

    def nbest(
        self,
        sentences: Iterable[Segment],
        n: int,
        *,
        system: str | None = None,
        glossary: Mapping[str, str] | None = None,
        pretokenized: bool = False,
        threads: int = 1,
    ) -> list[list[Hypothesis]]:
        """For each sentence, from 1 to n hypotheses with distinct tokens, best first."""
        request = Request(system, n, glossary, pretokenized)
        return translate(self.engine, sentences, request, threads)

    def tune(
        self,
        sources: Iterable[Segment],
        *references: Iterable[Segment],
        system: str | None = None,
        tuner: str | None = None,
        threads: int = 1,
    ) -> float:
        """Tune one system on these sentences, from where it stands. Returns its score on them."""
        # A program that only translates does not wait for these imports.
        from torchsmt.engine.dev_set import DevSet
        from torchsmt.engine.tuning import choose_tuner, tune_system
        from torchsmt.jobs.stages import Stages
        from torchsmt.jobs.workers import Workers

        if not references or any(isinstance(text, str) for text in (sources, *references)):
            raise TypeError("Give a list of sentences, and one or more lists of references.")
        texts = {"sources": list(sources)}
        texts |= {f"reference {number}": list(text) for number, text in enumerate(references, 1)}
        require_same_length(*texts.items())
        documents = [Document(name, text, range(1, len(text) + 1)) for name, text in texts.items()]
        choose_tuner(self.engine, system, tuner)
        dev = DevSet.of(documents, self.engine.pipelines)
        return tune_system(self.engine, system, dev, Stages(workers=Workers(threads))).score

    def learn(self, sources: str | Iterable[str], targets: str | Iterable[str]) -> None:
        """Take corrected translations, one or a list, and keep them in the model's directory."""
        learn(self.engine, _as_lines(sources), _as_lines(targets))
        if self.engine.corrections.path is None:
            log.warning("A shipped model keeps corrections only in memory, until it is saved.")

    def forget(self, sources: str | Iterable[str]) -> int:
        """Remove the corrections of these sentences. Returns how many there were."""
        return self.engine.corrections.remove(_as_lines(sources))

    def save(self, folder: PathLike) -> None:
        """Write a model directory, or replace the model in one. Other files are left alone.

        Its corrections go along, and later ones are kept there.
        """
        self.engine.save(Path(folder))


def _as_lines(text: str | Iterable[str]) -> Iterable[str]:
    return [text] if isinstance(text, str) else text


def load(
    name: PathLike,
    settings: Mapping[str, Any] | None = None,
    *,
    features: Features = (),
    code: Iterable[str | type] = (),
) -> Model:
    """Open a shipped model, a model directory or a moses.ini.

    `settings` may change how it searches and tunes, as in `{"phrase.search.stack_size": 200}`.
    `features` supplies the user's features that the model was saved with, and `code` the user's
    systems, metrics and text steps.
    """
    return Model(open_engine(name, settings or {}, named_features(features), Code(code)))
