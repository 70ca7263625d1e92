"""The files that training is given. All are read and checked before any long work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from torchsmt.align.links import packed_links, read_links
from torchsmt.corpus.encoded import Corpus, links_for
from torchsmt.corpus.parallel import Reading, open_parallel
from torchsmt.corpus.segments import Document, Extended, Text, open_text
from torchsmt.corpus.settings import SIDES
from torchsmt.engine.settings import Settings
from torchsmt.errors import InputError
from torchsmt.jobs.stages import Artifact
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log
from torchsmt.storage.corrections import CorrectionFile
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import Manifest
from torchsmt.text.languages import base_language
from torchsmt.text.reading import PathLike, display_name, normalize, require_same_length


@dataclass(frozen=True)
class Files:
    train: Sequence[PathLike]  # the source and the target, or one file with both
    dev: Sequence[PathLike] = ()  # likewise, with any number of references
    monolingual: Sequence[PathLike] = ()
    links: PathLike | None = None
    gold_links: PathLike | None = None
    encoding: str | None = None
    columns: str = ""


@dataclass(frozen=True)
class GivenLinks:
    name: str
    links: Ragged  # of the first pairs that were read

    def of_corpus(self, corpus: Corpus) -> Artifact:
        """The links of the pairs that are used in training."""
        return Artifact.of(Bundle.of(links=links_for(corpus, self.links, self.name)))


@dataclass(frozen=True)
class Inputs:
    source: Text
    target: Text
    languages: tuple[str, str]  # the user's, or else those that the file names
    dev: list[Document]
    monolingual: list[Text]
    links: GivenLinks | None
    gold_links: GivenLinks | None


def read_inputs(files: Files, settings: Settings) -> Inputs:
    most = settings.corpus.max_pairs or None
    reading = Reading(files.encoding, settings.languages, files.columns)
    parallel = open_parallel(files.train, reading, most)
    source, target = parallel.texts
    reading = replace(reading, languages=parallel.languages)
    return Inputs(
        source,
        target,
        parallel.languages,
        dev=open_parallel(files.dev, reading).documents() if files.dev else [],
        monolingual=[open_text(path, files.encoding) for path in files.monolingual],
        links=_read_links(files, source, most),
        gold_links=_read_gold_links(files, source, most),
    )


def with_corrections(inputs: Inputs, folder: Path, previous: Manifest | None) -> Inputs:
    """The corpus, followed by the corrections in the folder of the model that it will replace."""
    file = CorrectionFile(folder)
    corrections = file.read()
    if not corrections:
        return inputs
    for side, language in zip(SIDES, inputs.languages, strict=True):
        earlier = previous.settings.get(f"{side}_lang", "") if previous else ""
        if earlier and language and base_language(earlier) != base_language(language):
            cause = f"its {side} language is {earlier}, not {language}"
            raise InputError(f"{file.path} is of another model: {cause}. Choose another folder.")
    if inputs.links or inputs.source.has_trees or inputs.target.has_trees:
        log.warning("The corrections have no trees or links, so they stay outside the corpus.")
        return inputs
    log.info("Adding %s corrections to the corpus.", f"{len(corrections):,}")
    source = Extended(inputs.source, [normalize(source) for source, _ in corrections])
    target = Extended(inputs.target, [normalize(target) for _, target in corrections])
    return replace(inputs, source=source, target=target)


def _read_links(files: Files, source: Text, most: int | None) -> GivenLinks | None:
    """The user's links for all pairs."""
    if not files.links:
        return None
    rows = islice(read_links(files.links, files.encoding), most)
    given = GivenLinks(display_name(files.links), packed_links(every for _, every in rows))
    require_same_length((source.name, source), (given.name, given.links))
    return given


def _read_gold_links(files: Files, source: Text, most: int | None) -> GivenLinks | None:
    """The sure links that people made for the first pairs."""
    if not files.gold_links:
        return None
    rows = islice(read_links(files.gold_links, files.encoding, first=1), most)
    gold = packed_links(sure for sure, _ in rows)
    if len(gold) > len(source):
        raise InputError(f"{files.gold_links} has more lines than {source.name}.")
    if len(gold.values) == 0:
        raise InputError(f"{files.gold_links} has no sure link, written i-j.")
    return GivenLinks(display_name(files.gold_links), gold)
