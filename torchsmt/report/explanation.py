"""The page that shows why each system chose its translation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from torchsmt.api.model import Model
from torchsmt.corpus.segments import Segment, text_of
from torchsmt.engine.engine import Engine
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.engine.request import Request
from torchsmt.engine.translation import Translated, translate_sentences
from torchsmt.errors import InputError
from torchsmt.ops.backend import job_of
from torchsmt.report.drawing import Drawing, draw, is_right_to_left
from torchsmt.report.page import Page, render
from torchsmt.report.scores import RunnerUp, Share, runner_up, shares
from torchsmt.report.structures import Structure, structures_of
from torchsmt.settings import listed
from torchsmt.syntax.conllu import Tree
from torchsmt.systems.decoding import with_trees
from torchsmt.text.passage import Passage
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
    explained: dict[tuple[int, int], tuple[str, list[Choice]]] = {}  # by line and sentence
    for name in names or engine.systems:
        lines = translate_sentences(engine, segments, replace(request, system=name), threads)
        for place, (_, sentences) in enumerate(lines):
            text = text_of(segments[place], TextPipeline())
            explained.setdefault((place, 0), (text, []))
            for number, sentence in enumerate(sentences):
                heading = text if len(sentences) == 1 else _as_typed(sentence.prepared.passage)
                _, earlier = explained.get((place, number), ("", []))
                with job_of(0):
                    choice = _choice(engine, name, sentence, request.n)
                explained[place, number] = heading, [*earlier, choice]
        if len(explained) > MAX_SENTENCES:
            raise InputError(f"One page explains {MAX_SENTENCES} sentences at most. Give fewer.")
    return list(explained.values())


def _as_typed(passage: Passage) -> str:
    pairs = zip(passage.gaps, passage.typed, strict=True)
    return (
        "".join(" " * bool(gap) + token for gap, token in pairs).strip() + ":" * passage.has_colon
    )


def page_of(explained: Explained) -> Page:
    return render(
        "explanation.html",
        "Why these translations",
        sentences=explained,
        direction=lambda words: "rtl" if is_right_to_left(words) else "ltr",
    )


def _choice(engine: Engine, name: str, translated: Translated, n: int) -> Choice:
    best, *others = translated.hypotheses
    system = engine.system(best.system)
    structures = Structure(), Structure()
    if translated.best and len(translated.prepared.sentence) == len(best.source_tokens):
        (sentence,) = with_trees(system, [translated.prepared.sentence])
        structures = structures_of(system, sentence, best, translated.best, n)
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
