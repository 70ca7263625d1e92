"""The short report at the end of training."""

from collections.abc import Iterator, Sequence

from torchsmt.corpus.encoded import Findings
from torchsmt.corpus.pieces import unknown_share
from torchsmt.corpus.segments import Document, text_of
from torchsmt.engine.request import Request
from torchsmt.engine.training import Trained
from torchsmt.engine.translation import translate
from torchsmt.engine.trials import describe
from torchsmt.metrics.registry import metric_label
from torchsmt.text.pipeline import TextPipeline

_SAMPLES = 3
_SAMPLE_LENGTH = 60  # characters of the source, near enough
_MANY_UNKNOWN, _MANY_LEFT_OUT = 0.1, 0.05  # shares
_FEW_DEV_SENTENCES = 300


def summary(trained: Trained) -> str:
    findings = Findings.from_bundle(trained.text.bundle)
    lines = [f"Pairs: {findings.kept:,} kept", *(f"  {notice}" for notice in findings.notices())]
    text = trained.engine.settings.text
    lines.append(f"Units: {describe((text.source_pieces, text.target_pieces))}")
    unknown = _unknown_on_dev(trained)
    if unknown is not None:
        lines.append(f"Unknown words on dev: {unknown:.1%}")
    lines += _scores(trained)
    if trained.dev_documents:
        lines += ["Samples from dev:", *_samples(trained, trained.dev_documents)]
    lines += ["To try next:", *(f"  {advice}" for advice in _advice(trained, findings, unknown))]
    return "\n".join(lines)


def _unknown_on_dev(trained: Trained) -> float | None:
    if trained.dev is None:
        return None
    sentences = (prepared.passage.forms for prepared in trained.dev.prepared)
    return unknown_share(sentences, trained.text.bundle, "source")


def _scores(trained: Trained) -> Iterator[str]:
    engine = trained.engine
    for name, score in engine.dev_scores.items():
        curve = trained.tuned[name].curve
        before = f", from {curve[0]:.2f} before tuning" if curve else ""
        yield f"{name}: dev {metric_label(engine.entries[name].dev_metric)} {score:.2f}{before}"
    if "SparseLexical" in engine.settings.features_of("phrase") and engine.dev_scores:
        yield "  New text will score lower, since word weights were fitted to dev."
    if len(engine.systems) > 1:
        yield f"Translates by default: {engine.default_system}"


def _samples(trained: Trained, dev: Sequence[Document]) -> Iterator[str]:
    """Lines are chosen by their length alone, so they are no better than the rest."""
    plain = TextPipeline()
    sources = [text_of(segment, plain) for segment in dev[0].segments]
    filled = (row for row, source in enumerate(sources) if source)
    rows = sorted(filled, key=lambda row: abs(len(sources[row]) - _SAMPLE_LENGTH))[:_SAMPLES]
    lists = translate(trained.engine, [dev[0].segments[row] for row in rows], Request())
    for row, (best, *_) in zip(rows, lists, strict=True):
        yield f"  source:    {sources[row]}"
        yield f"  output:    {best.text.strip()}"
        yield f"  reference: {text_of(dev[1].segments[row], plain)}"


def _advice(trained: Trained, findings: Findings, unknown: float | None) -> Iterator[str]:
    settings = trained.engine.settings
    if findings.slip:
        yield "Mend the lines that have slipped, and train again."
    if findings.left_out_count > _MANY_LEFT_OUT * findings.kept:
        yield "Look at the lines that were left out: there are many."
    if trained.dev is None or len(trained.dev.prepared) < _FEW_DEV_SENTENCES:
        yield "Give 500 lines like those you will translate, as --dev-source and --dev-target."
    if unknown is not None and unknown > _MANY_UNKNOWN:
        yield "Add pairs or a word list to the corpus. translate --unknown mark shows the gaps."
        if settings.tune.metric == "bleu":
            yield "Tune with --metric chrf++, which gives credit for parts of words."
    if not all(settings.languages) and not settings.pretokenized:
        yield "Name the languages with --source-lang and --target-lang."
    if "monolingual0" not in trained.engine.checksums:
        yield "Give more text in the target language with --monolingual."
    if settings.effort != "best":
        effort = "good" if settings.effort == "quick" else "best"
        yield f"Train with --effort {effort}, which takes longer."
    yield "See why a sentence came out as it did with torchsmt explain."
