"""Where the trees of a corpus and the parser of a model come from."""

from collections.abc import Sequence

from torchsmt.corpus.encoded import SIDES
from torchsmt.jobs.scratch import Scratch, drained
from torchsmt.jobs.stages import Artifact
from torchsmt.learning.resources import Resources
from torchsmt.learning.text import SOURCE
from torchsmt.progress import log
from torchsmt.storage.directory import shipped_models
from torchsmt.storage.files import Bundle
from torchsmt.syntax.induction import InducedParser, parse_forms, parser_from_bundle
from torchsmt.syntax.parser.storage import read_parser
from torchsmt.syntax.parser.training import train_parser
from torchsmt.syntax.projection import project_corpus
from torchsmt.syntax.settings import SyntaxSettings
from torchsmt.syntax.trees import join_trees, select_trees, trees_from_bundle, trees_to_bundle
from torchsmt.text.languages import base_language

_ON_TAGS = "unsupervised"
_ON_CLASSES = "unsupervised-classes"
_UNSUPERVISED = _ON_TAGS, _ON_CLASSES


class SyntaxLearner:
    """Makes each side's parser and trees at most once. One side may teach the other."""

    def __init__(
        self, resources: Resources, settings: SyntaxSettings, languages: tuple[str, str]
    ) -> None:
        self._resources = resources
        self._settings = settings
        self._languages = languages
        self._parsers: dict[int, Artifact] = {}
        self._trees: dict[int, Artifact] = {}

    def parser(self, side: int) -> Artifact:
        if side not in self._parsers:
            self._parsers[side] = self._choose_parser(side)
        return self._parsers[side]

    def trees(self, side: int) -> Artifact:
        """The trees of the corpus, over its tokens: the user's own, or else parsed."""
        if side not in self._trees:
            given = None if self._named(side) in _UNSUPERVISED else self._given(side)
            self._trees[side] = given or self._parse_corpus(side)
        return self._trees[side]

    def rival_parsers(self) -> dict[int, Bundle]:
        """By side, the supervised parsers that made the trees."""
        parsers = {side: self.parser(side).bundle for side in self._trees if not self._given(side)}
        return {side: parser for side, parser in parsers.items() if "induced" not in parser.values}

    def _given(self, side: int) -> Artifact | None:
        text = self._resources.text
        trees = text.bundle.part(f"{SIDES[side]}_trees")
        return Artifact(f"{text.key} {side}", trees) if trees.tensors else None

    def _named(self, side: int) -> str:
        return self._settings.source_parser if side == SOURCE else self._settings.target_parser

    def _shipped(self, side: int) -> str:
        language = base_language(self._languages[side])
        return language if language in shipped_models("parser") else ""

    def _has_syntax(self, side: int) -> bool:
        if self._named(side) in _UNSUPERVISED:
            return False
        return bool(self._named(side) or self._given(side) or self._shipped(side))

    def _choose_parser(self, side: int) -> Artifact:
        named = self._named(side)
        if named in _UNSUPERVISED:
            return self._induce(side, on_tags=named == _ON_TAGS)
        if named:
            return Artifact.of(read_parser(named)[0])
        if self._given(side):
            return self._learn(side)
        if self._shipped(side):
            return Artifact.of(read_parser(self._shipped(side))[0])
        if self._has_syntax(1 - side):
            return self._learn(side)
        log.warning(
            "No trees or parser for either language: inducing a grammar for the %s. "
            "For better trees, give --source-lang or --target-lang if one is %s.",
            SIDES[side],
            " or ".join(shipped_models("parser")),
        )
        return self._induce(side, on_tags=False)

    def _parse_corpus(self, side: int) -> Artifact:
        resources = self._resources
        parser = self.parser(side)

        def compute(scratch: Scratch) -> Bundle:
            shards = scratch.shards(resources.text.bundle.ragged(SIDES[side]).lengths)
            threads = resources.threads if len(shards) == 1 else 1
            tasks = ((parser.bundle, resources.tokens(side, rows), threads) for rows in shards)
            return join_trees(scratch, drained(scratch.spill(_parse, tasks)))

        return resources.stages.sharded("parse", [resources.text, side, parser], compute)

    def _induce(self, side: int, on_tags: bool) -> Artifact:
        """An unsupervised parser. Without a tagger, it sees word classes."""
        resources = self._resources
        tagger = None
        if on_tags and self._shipped(side):
            tagger = Artifact.of(read_parser(self._shipped(side))[0])
        elif on_tags and self._given(side):
            tagger = self._learn(side)

        def compute() -> Bundle:
            tokens = resources.tokens(side, resources.sample())
            return InducedParser.learn(tokens, tagger.bundle if tagger else None, resources.threads)

        return resources.stages.run("induce", [resources.text, side, tagger], compute)

    def _learn(self, side: int) -> Artifact:
        """A parser from the side's given trees, or else from the other side's, projected."""
        resources = self._resources
        given = self._given(side)
        teacher = given or self.trees(1 - side)
        settings = self._settings.parser
        language = self._languages[side]

        def compute() -> Bundle:
            rows = resources.sample(max(resources.sample_words, settings.max_words))
            trees = trees_from_bundle(select_trees(teacher.bundle, rows))
            if given:
                return train_parser(trees, [], language, settings).to_bundle()
            log.warning("No parser for the %s: learning one by projection.", SIDES[side])
            links = resources.linked.links.select(rows)
            if side != SOURCE:
                links = links.with_values(links.values.flip(1))
            examples = zip(resources.tokens(side, rows), trees, links.tolist(), strict=True)
            projected = project_corpus(examples, complete=True)
            return train_parser([], projected, language, settings).to_bundle()

        links = None if given else resources.links
        inputs = [resources.text, side, teacher, links, language, settings]
        return resources.stages.run("parser", inputs, compute)


def _parse(parser: Bundle, sentences: Sequence[Sequence[str]], threads: int) -> Bundle:
    return trees_to_bundle(parse_forms(parser_from_bundle(parser), sentences, threads))
