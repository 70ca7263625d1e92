"""What systems learn from. Each resource is a stage, made once and shared by all that ask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsmt.align.aligner import AlignSettings, align
from torchsmt.align.links import Linked
from torchsmt.align.model1 import train_model1
from torchsmt.corpus.encoded import SIDES, Corpus, sample_of
from torchsmt.generate.generator import Generator
from torchsmt.jobs.scratch import Scratch, drained
from torchsmt.jobs.stages import Artifact, Stages
from torchsmt.lm.kneser_ney import LanguageModelSettings, estimate
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log
from torchsmt.rules.counts import PruneSettings
from torchsmt.storage.directory import shipped_models
from torchsmt.storage.files import Bundle
from torchsmt.syntax.clusters import brown_classes
from torchsmt.syntax.graphs import Analysis, analyze
from torchsmt.syntax.induction import InducedParser, parser_from_bundle
from torchsmt.syntax.parser.storage import read_parser
from torchsmt.syntax.parser.training import ParserSettings, train_parser
from torchsmt.syntax.projection import project_corpus
from torchsmt.syntax.trees import join_trees, select_trees, trees_from_bundle, trees_to_bundle
from torchsmt.text.tokenizer import base_language
from torchsmt.text.vocabulary import Vocabulary

Analyzed = Sequence[tuple[Sequence[str], Analysis]]

SOURCE = 0
TARGET = 1
_CLASS_SAMPLES = 10
_ON_TAGS, _ON_CLASSES = _UNSUPERVISED = "unsupervised", "unsupervised-classes"


@dataclass(frozen=True)
class SyntaxSettings:
    source_parser: str = ""  # a shipped parser, a directory or one of `_UNSUPERVISED`
    target_parser: str = ""
    parser: ParserSettings = ParserSettings(max_words=300_000)  # for one learned from the corpus


@dataclass
class Resources:
    stages: Stages
    text: Artifact  # a `Corpus`
    align_settings: AlignSettings
    lm_settings: LanguageModelSettings
    syntax_settings: SyntaxSettings
    languages: tuple[str, str]
    prune: PruneSettings
    sample_words: int
    given_links: Artifact | None = None
    gold_links: Artifact | None = None  # of the first pairs
    monolingual: Artifact | None = None  # `text`, and a `vocabulary` that extends the target's
    threads: int = 1
    device: torch.device = torch.device("cpu")  # that the neural features train on

    @cached_property
    def corpus(self) -> Corpus:
        return Corpus.from_bundle(self.text.bundle)

    @cached_property
    def target_vocabulary(self) -> Vocabulary:
        """The corpus's target words, and after them those of the monolingual text."""
        if self.monolingual is None:
            return self.corpus.target_vocabulary
        return Vocabulary.from_tensor(self.monolingual.bundle["vocabulary"])

    @cached_property
    def linked(self) -> Linked:
        return Linked(self.corpus.source, self.corpus.target, self.links.bundle.ragged("links"))

    def sample(self, words: int | None = None) -> Tensor:
        """The rows that a model learns from if it has to hold its examples."""
        lengths = torch.maximum(self.corpus.source.lengths, self.corpus.target.lengths)
        return sample_of(lengths, words or self.sample_words)

    @cached_property
    def target_sample(self) -> Ragged:
        """Of all target text, for word classes, which need more of it than classifiers do."""
        most = _CLASS_SAMPLES * self.sample_words
        return Ragged.cat(
            [t.select(sample_of(t.lengths, most)) for t in self._target_texts() if len(t)]
        )

    def _target_texts(self) -> list[Ragged]:
        more = [self.monolingual.bundle.ragged("text")] if self.monolingual else []
        return [self.corpus.target, *more]

    def shared_parts(self) -> dict[str, Bundle]:
        source = self.corpus.source_vocabulary
        target = self.target_vocabulary
        words = Bundle.of(source=source.to_tensor(), target=target.to_tensor())
        return {"words": words, "lm": self.language_model.bundle}

    @cached_property
    def links(self) -> Artifact:
        """`links`, a `Ragged` of (source, target) positions."""

        def compute(scratch: Scratch) -> Bundle:
            corpus = self.corpus
            vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
            texts = corpus.source, corpus.target
            return Bundle.of(links=align(*texts, *vocabularies, self.align_settings, scratch))

        inputs = self.text, self.align_settings
        return self.given_links or self.stages.sharded("align", inputs, compute)

    @cached_property
    def model1(self) -> Artifact:
        """`TranslationTable`s: `forward` gives target words, and `backward` source words."""

        def compute(scratch: Scratch) -> Bundle:
            source = self.corpus.source
            target = self.corpus.target
            return Bundle.of(
                forward=train_model1(source, target, scratch=scratch).to_bundle(),
                backward=train_model1(target, source, scratch=scratch).to_bundle(),
            )

        return self.stages.sharded("model1", [self.text], compute)

    @cached_property
    def language_model(self) -> Artifact:
        """An `NGramModel` over `target_vocabulary`."""

        def compute(scratch: Scratch) -> Bundle:
            text = scratch.join_texts(self._target_texts())
            return estimate(
                text, len(self.target_vocabulary), self.lm_settings, scratch
            ).to_bundle()

        return self.stages.sharded("lm", [self.text, self.monolingual, self.lm_settings], compute)

    def word_classes(self, count: int) -> Artifact:
        """`classes`, for each word of `target_vocabulary`."""

        def compute() -> Bundle:
            size = len(self.target_vocabulary)
            return Bundle.of(classes=brown_classes(self.target_sample, size, count))

        return self.stages.run("classes", [self.text, self.monolingual, count], compute)

    @cached_property
    def source_trees(self) -> Artifact:
        return self._trees(SOURCE)

    @cached_property
    def target_trees(self) -> Artifact:
        return self._trees(TARGET)

    @cached_property
    def source_parser(self) -> Artifact:
        return self._parser(SOURCE)

    @cached_property
    def generator(self) -> Artifact:
        """A `Generator` for the target language."""
        return self.from_target_graphs("generator", Generator.learn)

    def from_target_graphs(self, name: str, learn: Callable[[Analyzed], Bundle]) -> Artifact:
        """A stage that learns from the words and analyses of a sample."""
        parsed = self.target_trees

        def compute() -> Bundle:
            trees = trees_from_bundle(select_trees(parsed.bundle, self.sample()))
            return learn([(tree.forms, analyze(tree)) for tree in trees])

        return self.stages.run(name, [parsed], compute)

    def rival_parser(self, side: int) -> Bundle | None:
        """What could give further trees. Given ones, and an unsupervised parser's, come alone."""
        parser = None if self._given(side) else self._parser(side).bundle
        return parser if parser and "induced" not in parser.values else None

    def _tokens(self, side: int, rows: Tensor) -> list[list[str]]:
        corpus = self.corpus
        if side == SOURCE:
            return corpus.source_vocabulary.decode(corpus.source.select(rows))
        return corpus.target_vocabulary.decode(corpus.target.select(rows))

    def _given(self, side: int) -> Artifact | None:
        trees = self.text.bundle.part(f"{SIDES[side]}_trees")
        return Artifact(f"{self.text.key} {side}", trees) if trees.tensors else None

    def _trees(self, side: int) -> Artifact:
        """The trees of the corpus, over its tokens: the user's own, or else parsed."""
        if (given := self._given(side)) and self._named(side) not in _UNSUPERVISED:
            return given
        parser = self.source_parser if side == SOURCE else self._parser(side)

        def compute(scratch: Scratch) -> Bundle:
            shards = scratch.shards(self.text.bundle.ragged(SIDES[side]).lengths)
            threads = self.threads if len(shards) == 1 else 1
            tasks = ((parser.bundle, self._tokens(side, rows), threads) for rows in shards)
            return join_trees(scratch, drained(scratch.spill(_parse, tasks)))

        return self.stages.sharded("parse", [self.text, side, parser], compute)

    def _named(self, side: int) -> str:
        return (self.syntax_settings.source_parser, self.syntax_settings.target_parser)[side]

    def _shipped(self, side: int) -> str:
        language = base_language(self.languages[side])
        return language if language in shipped_models("parser") else ""

    def _has_syntax(self, side: int) -> bool:
        named = self._named(side)
        return named not in _UNSUPERVISED and bool(
            named or self._given(side) or self._shipped(side)
        )

    def _parser(self, side: int) -> Artifact:
        """The first that can be had of: the one named, one learned from the side's own trees, the
        one shipped for its language, one learned from the other side's trees, and an unsupervised
        one."""
        name = self._named(side)
        own = bool(self._given(side))
        if name in _UNSUPERVISED:
            return self._induced(side, name)
        if name or (self._shipped(side) and not own):
            return Artifact.of(read_parser(name or self._shipped(side))[0])
        if own or self._has_syntax(1 - side):
            return self._learned(side, own)
        log.warning(
            "No trees or parser for either language: inducing a grammar for the %s. "
            "For better trees, "
            "give --source-lang or --target-lang if one is %s.",
            ("source", "target")[side],
            " or ".join(shipped_models("parser")),
        )
        return self._induced(side, _ON_CLASSES)

    def _induced(self, side: int, name: str) -> Artifact:
        tagger = None
        if name == _ON_TAGS and self._shipped(side):
            tagger = Artifact.of(read_parser(self._shipped(side))[0])
        elif name == _ON_TAGS and self._given(side):
            tagger = self._learned(side, own=True)

        def compute() -> Bundle:
            return InducedParser.learn(
                self._tokens(side, self.sample()), tagger.bundle if tagger else None, self.threads
            )

        return self.stages.run("induce", [self.text, side, tagger], compute)

    def _learned(self, side: int, own: bool) -> Artifact:
        given = self._given(side) if own else None
        teacher = given or (self.target_trees if side == SOURCE else self.source_trees)
        settings = self.syntax_settings.parser
        language = self.languages[side]

        def compute() -> Bundle:
            rows = self.sample(max(self.sample_words, settings.max_words))
            trees = trees_from_bundle(select_trees(teacher.bundle, rows))
            if own:
                return train_parser(trees, [], language, settings).to_bundle()
            log.warning(
                "No parser for the %s: learning one by projection.", ("source", "target")[side]
            )
            links = self.linked.links.select(rows)
            links = links if side == SOURCE else links.with_values(links.values.flip(1))
            projected = project_corpus(
                zip(self._tokens(side, rows), trees, links.tolist(), strict=True), complete=True
            )
            return train_parser([], projected, language, settings).to_bundle()

        inputs = [self.text, side, teacher, None if own else self.links, language, settings]
        return self.stages.run("parser", inputs, compute)


def _parse(parser: Bundle, sentences: Sequence[Sequence[str]], threads: int) -> Bundle:
    return trees_to_bundle(parser_from_bundle(parser).parse(sentences, threads))
