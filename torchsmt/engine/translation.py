"""From a user's text to hypotheses, in this process."""

import re
from collections.abc import Iterable, Sequence

from torchsmt.corpus.segments import Segment, tokens_of
from torchsmt.engine.engine import Engine
from torchsmt.engine.hypothesis import Hypothesis, spell_hypotheses
from torchsmt.engine.request import Request
from torchsmt.errors import InputError
from torchsmt.ops.backend import job_of
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.abilities import Delegated, Delegates
from torchsmt.systems.contract import System
from torchsmt.systems.decoding import decode
from torchsmt.text.glossary import Glossary
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import MAX_TOKENS, normalize

_SURROGATE = re.compile("[\ud800-\udfff]")


class TooLongError(InputError):
    def __init__(self, place: int, tokens: int) -> None:
        self.place = place
        self.cause = f"{tokens:,} tokens, but the limit is {MAX_TOKENS:,}. Split it into sentences."
        super().__init__(f"Sentence {place + 1} has {self.cause}")


def translate(
    engine: Engine, segments: Iterable[Segment], request: Request, threads: int = 1
) -> list[list[Hypothesis]]:
    """For each segment, from 1 to `request.n` hypotheses with distinct tokens, best first."""
    if threads < 1:
        raise InputError(f"threads must be at least 1, but is {threads}.")
    system = engine.system(request.system)
    source, target = engine.pipelines_for(request.pretokenized)
    glossary = Glossary((request.glossary or {}).items(), source, target)
    typed, sentences = prepare(segments, source, glossary)
    filled = [place for place, sentence in enumerate(sentences) if sentence.tokens]
    lists = [list[Hypothesis]() for _ in sentences]
    with job_of(sum(map(len, sentences))):
        for result in _decode(system, [sentences[place] for place in filled], request.n, threads):
            places = [filled[place] for place in result.places]
            spelled = spell_hypotheses(
                result.nbest,
                [typed[place] for place in places],
                [sentences[place].terms for place in places],
                target,
                result.system.name,
                result.system.scorer.names,
            )
            for row, hypothesis in spelled:
                lists[places[row]].append(hypothesis)
    author = engine.system(system.builds_on[-1]) if isinstance(system, Delegates) else system
    empty = Hypothesis(
        "", author.name, 0.0, dict.fromkeys(author.scorer.names, 0.0), (), (), (), ()
    )
    return [hypotheses or [empty] for hypotheses in lists]


def _decode(system: System, sentences: Sequence[Sentence], n: int, threads: int) -> list[Delegated]:
    if not sentences:
        return []
    if isinstance(system, Delegates):
        return system.delegate(sentences, n, threads)
    return [Delegated(system, list(range(len(sentences))), decode(system, sentences, n, threads))]


def prepare(
    segments: Iterable[Segment], pipeline: TextPipeline, glossary: Glossary | None = None
) -> tuple[list[list[str]], list[Sentence]]:
    """The tokens as typed, and the sentences as systems take them."""
    if isinstance(segments, str):
        raise TypeError("Give a list of sentences, not one string.")
    typed = []
    sentences = []
    for place, segment in enumerate(segments):
        tree = segment if isinstance(segment, Tree) else None
        if isinstance(segment, str) and _SURROGATE.search(segment):
            raise InputError(f"Sentence {place + 1} has bytes that are not text in its encoding.")
        tokens = tokens_of(segment if isinstance(segment, Tree) else normalize(segment), pipeline)
        if len(tokens) > MAX_TOKENS:
            raise TooLongError(place, len(tokens))
        typed.append(tokens)
        terms = glossary.find(tokens) if glossary else ()
        sentences.append(Sentence(tuple(pipeline.fold_case(tokens)), tree, terms))
    return typed, sentences
