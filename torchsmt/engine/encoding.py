"""The first stages of training: from the user's text to the ids that systems learn from."""

from collections.abc import Sequence
from dataclasses import replace

from torchsmt.corpus.encoded import Findings, build_corpus
from torchsmt.corpus.orthography import Side, learn_pipeline
from torchsmt.corpus.pieces import learn_steps, piece_table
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
from torchsmt.text.settings import TextSettings
from torchsmt.text.steps import STEPS, TextStep
from torchsmt.text.vocabulary import Vocabulary


def sides_of(settings: Settings, languages: tuple[str, str]) -> tuple[Side, Side]:
    given = settings.text  # of which only these keys bear on reading the corpus
    text = TextSettings(given.sentences, given.protect, given.patterns)
    side = Side("", settings.pretokenized, settings.lowercase, "", text)
    return (
        replace(side, language=languages[0], letters=given.source_letters),
        replace(side, language=languages[1], letters=given.target_letters),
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
        if not target.keeps_colons_of(source):
            source = replace(source, reads_colons=True)
            target = replace(target, reads_colons=True)
        stored = dict(zip(TEXT_PARTS, (source.to_bundle(), target.to_bundle()), strict=True))
        pipelines = Bundle.of(**stored)
        corpus = build_corpus(
            texts, (source, target), settings.corpus, scratch, hold_out, split_pairs
        )
        return Bundle(pipelines.tensors | corpus.tensors, pipelines.values | corpus.values)

    checksums = [text.checksum() for text in texts]
    key = [checksums, sides, settings.corpus, hold_out, split_pairs]
    text = stages.sharded("text", key, compute)
    for notice in Findings.from_bundle(text.bundle).notices():
        log.warning("%s", notice)
    return text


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
    inputs: Inputs, text: Artifact, settings: Settings, code: Code, stages: Stages
) -> tuple[TrainingText, dict[str, Bundle]]:
    """The text as the systems see it, and the model's parts that say how text is read."""
    names = settings.text.source_steps, settings.text.target_steps
    sizes = settings.text.source_pieces, settings.text.target_pieces
    steps = [
        learn_steps([STEPS.find(name, code) for name in listed(named)], size, text.bundle, side)
        for named, size, side in zip(names, sizes, SIDES, strict=True)
    ]
    pipelines = [TextPipeline.from_bundle(text.bundle.part(name)) for name in TEXT_PARTS]
    monolingual = None
    if inputs.monolingual:
        reading = replace(pipelines[1], settings=settings.text)
        monolingual = encode_monolingual(stages, text, inputs.monolingual, reading)
    parts = {
        name: replace(pipeline, steps=side_steps).to_bundle()
        for name, pipeline, side_steps in zip(TEXT_PARTS, pipelines, steps, strict=True)
    }
    if steps[0]:
        parts[WHOLE_WORDS] = Bundle.of(source=text.bundle["source_vocabulary"])
    uncut = None
    if any(steps):
        uncut = text
        text, monolingual = _in_pieces(text, monolingual, steps)
    data = TrainingText(stages, text, monolingual, settings.corpus.sample_words, uncut)
    source = data.corpus.source_vocabulary
    parts[WORDS] = Bundle.of(source=source.to_tensor(), target=data.target_vocabulary.to_tensor())
    return data, parts


def require_whole_words(data: TrainingText) -> None:
    for side in SIDES if data.uncut else ():
        if bool((data.text.bundle[f"{side}_word_sizes"] > 1).any()):
            cause = "Trees and given links are over whole words"
            raise InputError(f"{cause}, so no text step may cut words into pieces.")


def _in_pieces(
    text: Artifact, monolingual: Artifact | None, steps: Sequence[Sequence[TextStep]]
) -> tuple[Artifact, Artifact | None]:
    """These are keyed by their content, since a user's step may have changed."""
    tensors = dict(text.bundle.tensors)
    pieces = Vocabulary()
    for side, side_steps in zip(SIDES, steps, strict=True):
        pieces = Vocabulary()
        table = piece_table(
            Vocabulary.from_tensor(text.bundle[f"{side}_vocabulary"]), side_steps, pieces
        )
        cut = {
            side: table.join(text.bundle.ragged(side)),
            f"{side}_vocabulary": pieces.to_tensor(),
            f"{side}_word_sizes": table.lengths,
        }
        tensors |= Bundle.of(**cut).tensors
    if monolingual:
        table = piece_table(
            Vocabulary.from_tensor(monolingual.bundle["vocabulary"]), steps[1], pieces
        )
        more = table.join(monolingual.bundle.ragged("text"))
        monolingual = Artifact.of(Bundle.of(text=more, vocabulary=pieces.to_tensor()))
    return Artifact.of(Bundle(tensors, text.bundle.values)), monolingual
