"""The page that shows why each system chose its translation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from torchsmt.api.model import Model
from torchsmt.corpus.segments import Segment, text_of
from torchsmt.engine.engine import Engine
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.engine.request import Request
from torchsmt.engine.translation import prepare, translate
from torchsmt.errors import InputError
from torchsmt.ops.backend import job_of
from torchsmt.report.drawing import Drawing, draw, is_right_to_left
from torchsmt.report.page import Page, render
from torchsmt.report.scores import RunnerUp, Share, runner_up, shares
from torchsmt.report.structures import Structure, structures_of
from torchsmt.settings import listed
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.decoding import with_trees
from torchsmt.text.glossary import Glossary
from torchsmt.text.pipeline import TextPipeline

MAX_SENTENCES = 200


@dataclass(frozen=True)
class Choice:
    """One system's translation of one sentence, and the reasons for it."""

    system: str
    best: Hypothesis
    structures: tuple[Structure, Structure]
    drawing: Drawing
    shares: list[Share]
    runners_up: list[RunnerUp]

    @property
    def rules(self) -> list[tuple[str, str, str, int | None]]:
        """The words read and written, the origin, and the parent."""
        best = self.best
        return [
            (_span(best.source_tokens, s.source), _span(best.tokens, s.target), s.origin, s.parent)
            for s in best.derivation
        ]


Explained = list[tuple[str, list[Choice]]]  # each sentence, with no choices if it is empty


def explain(
    model: Model,
    sentences: Segment | Iterable[Segment],
    *,
    systems: str | Iterable[str] | None = None,
    n: int = 5,
    glossary: Mapping[str, str] | None = None,
    pretokenized: bool = False,
    threads: int = 1,
) -> Page:
    """One page for a sentence or a few: by default every system, each with n - 1 runners-up."""
    segments = [sentences] if isinstance(sentences, str | Tree) else list(sentences)
    request = Request(None, n, glossary, pretokenized)
    return page_of(choices(model.engine, segments, systems, request, threads))


def choices(
    engine: Engine,
    segments: Sequence[Segment],
    systems: str | Iterable[str] | None,
    request: Request,
    threads: int,
) -> Explained:
    if len(segments) > MAX_SENTENCES:
        raise InputError(f"One page explains {MAX_SENTENCES} sentences at most. Give fewer.")
    names = listed(systems) if isinstance(systems, str) else list(systems or ())
    for name in names:
        engine.system(name)  # so that a wrong name shows before any work
    source, target = engine.pipelines_for(request.pretokenized)
    glossary = Glossary((request.glossary or {}).items(), source, target)
    _, sentences = prepare(segments, source, glossary)
    explained: Explained = [(text_of(segment, TextPipeline()), []) for segment in segments]
    for name in names or engine.systems:
        lists = translate(engine, segments, replace(request, system=name), threads)
        for sentence, hypotheses, (_, text_choices) in zip(
            sentences, lists, explained, strict=True
        ):
            if sentence:
                with job_of(0):
                    text_choices.append(_choice(engine, name, sentence, hypotheses, request.n))
    return explained


def page_of(explained: Explained) -> Page:
    return render(
        "explanation.html",
        "Why these translations",
        sentences=explained,
        direction=lambda words: "rtl" if is_right_to_left(words) else "ltr",
    )


def _choice(
    engine: Engine, name: str, sentence: Sentence, hypotheses: Sequence[Hypothesis], n: int
) -> Choice:
    best, *others = hypotheses
    system = engine.system(best.system)
    (sentence,) = with_trees(system, [sentence])
    structures = structures_of(system, sentence, best, n)
    behind = [runner_up(other, best, system.scorer) for other in others]
    return Choice(
        name, best, structures, draw(best, *structures), shares(best, system.scorer), behind
    )


def _span(words: Sequence[str], places: Sequence[int]) -> str:
    """With dots for a gap."""
    return " ".join(
        words[place] if place - 1 in places or place == places[0] else f"… {words[place]}"
        for place in places
    )
