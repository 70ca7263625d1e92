"""The first stages of training: from the user's text to the ids that systems learn from."""

from collections.abc import Sequence
from dataclasses import replace

from torchsmt.corpus.encoded import build_corpus
from torchsmt.corpus.orthography import Side, learn_pipeline
from torchsmt.corpus.pieces import in_pieces, learn_steps
from torchsmt.corpus.segments import Document
from torchsmt.corpus.settings import SIDES
from torchsmt.engine.engine import TEXT_PARTS, WHOLE_WORDS
from torchsmt.engine.inputs import Inputs
from torchsmt.engine.settings import Settings
from torchsmt.errors import InputError
from torchsmt.imports import Code
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact, Stages
from torchsmt.learning.text import TrainingText, encode_monolingual
from torchsmt.progress import log
from torchsmt.settings import listed
from torchsmt.storage.files import Bundle
from torchsmt.systems.contract import WORDS
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.steps import STEPS, TextStep
from torchsmt.text.vocabulary import Vocabulary


def sides_of(settings: Settings, languages: tuple[str, str]) -> tuple[Side, Side]:
    text = replace(settings.text, source_steps="", target_steps="")  # which come later
    side = Side("", settings.pretokenized, settings.lowercase, "", text)
    return (
        replace(side, language=languages[0], letters=text.source_letters),
        replace(side, language=languages[1], letters=text.target_letters),
    )


def encode_corpus(inputs: Inputs, settings: Settings, stages: Stages) -> Artifact:
    """A `Corpus` of whole words, the rows `held_out` of it, and the text pipeline of each side."""
    texts = inputs.source, inputs.target
    sides = sides_of(settings, settings.languages)
    hold_out = _wants_held_out(inputs, settings)
    split_pairs = not (inputs.links or inputs.gold_links)  # which count the tokens of a line

    def compute(scratch: Scratch) -> Bundle:
        source = learn_pipeline(inputs.source, sides[0], scratch)
        target = learn_pipeline(inputs.target, sides[1], scratch)
        stored = dict(zip(TEXT_PARTS, (source.to_bundle(), target.to_bundle()), strict=True))
        pipelines = Bundle.of(**stored)
        corpus = build_corpus(
            texts, (source, target), settings.corpus, scratch, hold_out, split_pairs
        )
        return Bundle(pipelines.tensors | corpus.tensors, pipelines.values | corpus.values)

    checksums = [text.checksum() for text in texts]
    return stages.sharded(
        "text", [checksums, sides, settings.corpus, hold_out, split_pairs], compute
    )


def held_out_pairs(inputs: Inputs, text: Artifact, settings: Settings) -> list[Document]:
    """The pairs that were kept out of the corpus to serve as the dev set, if any."""
    rows = text.bundle["held_out"].tolist()
    if rows:
        log.warning("No dev set was given: holding out %s training pairs.", f"{len(rows):,}")
        return [inputs.source.select(rows), inputs.target.select(rows)]
    if _wants_held_out(inputs, settings):
        log.warning("No dev set was given and none can be spared: the weights stay untuned.")
    return []


def _wants_held_out(inputs: Inputs, settings: Settings) -> bool:
    return not inputs.dev and settings.tune.tuner != "none"


def apply_steps(
    inputs: Inputs,
    text: Artifact,
    settings: Settings,
    code: Code,
    stages: Stages,
    needs_words: bool,
) -> tuple[TrainingText, dict[str, Bundle]]:
    """The text as the systems see it, and the model's parts that say how text is read."""
    names = settings.text.source_steps, settings.text.target_steps
    steps = [
        learn_steps([STEPS.find(name, code) for name in listed(own)], text.bundle, side)
        for own, side in zip(names, SIDES, strict=True)
    ]
    data, parts = text_with_steps(inputs, text, steps, settings, stages)
    lengths = [
        (each.bundle["source.offsets"], each.bundle["target.offsets"]) for each in (text, data.text)
    ]
    is_cut = any(not before.equal(after) for before, after in zip(*lengths, strict=True))
    if is_cut and (needs_words or inputs.links or inputs.gold_links):
        raise InputError(
            "Trees and given links are over whole words, so no text step may cut words into pieces."
        )
    return data, parts


def text_with_steps(
    inputs: Inputs,
    text: Artifact,
    steps: Sequence[Sequence[TextStep]],
    settings: Settings,
    stages: Stages,
) -> tuple[TrainingText, dict[str, Bundle]]:
    """`apply_steps`, for the steps of each side once they are learned."""
    pipelines = [TextPipeline.from_bundle(text.bundle.part(name)) for name in TEXT_PARTS]
    monolingual = None
    if inputs.monolingual:
        reading = replace(pipelines[1], settings=settings.text)
        monolingual = encode_monolingual(stages, text, inputs.monolingual, reading)
    parts = {
        name: replace(pipeline, steps=own).to_bundle()
        for name, pipeline, own in zip(TEXT_PARTS, pipelines, steps, strict=True)
    }
    if steps[0]:
        parts[WHOLE_WORDS] = Bundle.of(source=text.bundle["source_vocabulary"])
    if any(steps):
        text, monolingual = _in_pieces(text, monolingual, steps)
    data = TrainingText(stages, text, monolingual, settings.corpus.sample_words)
    source = data.corpus.source_vocabulary
    parts[WORDS] = Bundle.of(source=source.to_tensor(), target=data.target_vocabulary.to_tensor())
    return data, parts


def _in_pieces(
    text: Artifact, monolingual: Artifact | None, steps: Sequence[Sequence[TextStep]]
) -> tuple[Artifact, Artifact | None]:
    """These are keyed by their content, since a user's step may have changed."""
    tensors = dict(text.bundle.tensors)
    pieces = Vocabulary()
    for side, own in zip(SIDES, steps, strict=True):
        words = Vocabulary.from_tensor(text.bundle[f"{side}_vocabulary"])
        pieces = Vocabulary()
        cut = {side: in_pieces(text.bundle.ragged(side), words, own, pieces)}
        tensors |= Bundle.of(**cut, **{f"{side}_vocabulary": pieces.to_tensor()}).tensors
    if monolingual:
        words = Vocabulary.from_tensor(monolingual.bundle["vocabulary"])
        more = in_pieces(monolingual.bundle.ragged("text"), words, steps[1], pieces)
        monolingual = Artifact.of(Bundle.of(text=more, vocabulary=pieces.to_tensor()))
    return Artifact.of(Bundle(tensors, text.bundle.values)), monolingual
