"""From a user's text to hypotheses, in this process."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import NamedTuple

from torchsmt.corpus.segments import Segment
from torchsmt.engine.corrected import Corrected, Wording
from torchsmt.engine.correcting import corrected_by
from torchsmt.engine.drafts import Scored, copy_of, drafts_of
from torchsmt.engine.engine import Engine
from torchsmt.engine.hypothesis import (
    Hypothesis,
    Step,
    best_choices,
    concatenate,
    links_of,
    steps_of,
)
from torchsmt.engine.preparation import Pipelines, Prepared, PreparedLine, prepare, prepare_sentence
from torchsmt.engine.request import Request
from torchsmt.errors import InputError
from torchsmt.ops.backend import job_of
from torchsmt.ops.ragged import length_batches
from torchsmt.progress import map_batches
from torchsmt.search.forest import NO_DERIVATION
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.abilities import Delegated, Delegates
from torchsmt.systems.contract import System
from torchsmt.systems.decoding import batch_words, decode, rerankers
from torchsmt.text.draft import Draft
from torchsmt.text.languages import base_language
from torchsmt.text.meaning import NegationCheck, left_out
from torchsmt.text.passage import Passage
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.protection import Account, account_for, restore_protected
from torchsmt.text.recasing import Style
from torchsmt.text.writer import join_sentences, treat_unknown, write_sentence

_NEGATION_SEARCH = 200  # hypotheses, among which one with a lost negation is sought


@dataclass(frozen=True)
class Translated:
    """One sentence's hypotheses, best first, and what explaining the best one needs."""

    prepared: Prepared
    hypotheses: list[Hypothesis]
    best: Scored | None  # None if there was nothing to translate


def translate(
    engine: Engine, segments: Iterable[Segment], request: Request, threads: int = 1
) -> list[list[Hypothesis]]:
    """For each line, from 1 to `request.n` hypotheses with distinct tokens, best first."""
    system = engine.system(request.system)
    _, target = engine.pipelines_for(request.pretokenized)
    return [
        _line_hypotheses(line, sentences, system, target, request.n)
        for line, sentences in translate_sentences(engine, segments, request, threads)
    ]


def translate_sentences(
    engine: Engine, segments: Iterable[Segment], request: Request, threads: int
) -> list[tuple[PreparedLine, list[Translated]]]:
    """Each line, with the translations of its sentences."""
    if threads < 1:
        raise InputError(f"threads must be at least 1, but is {threads}.")
    system = engine.system(request.system)
    pipelines = engine.pipelines_for(request.pretokenized)
    glossary = engine.glossary(request.glossary, request.pretokenized)
    corrected = corrected_by(engine)
    lines = prepare(segments, pipelines, glossary, corrected)
    sentences = [sentence for line in lines for sentence in line.sentences]
    negation = NegationCheck.between(*map(base_language, engine.settings.languages))
    search = _Search(system, pipelines, negation, request.n, request.explains, threads, corrected)
    with job_of(sum(len(prepared.sentence) for prepared in sentences)):
        results = iter(search.run(sentences))
    return [(line, [next(results) for _ in line.sentences]) for line in lines]


class _Version(NamedTuple):
    """A sentence, and what a search of it must keep."""

    place: int
    is_forced: bool = False  # whether each number and placeholder is
    kept: tuple[int, ...] = ()  # the places of negations


class _Found(NamedTuple):
    author: System
    drafts: list[Scored]


class _Versions:
    """The versions of a request's sentences, and what their searches found."""

    def __init__(
        self, sentences: Sequence[Prepared], pipelines: Pipelines, corrected: Corrected | None
    ) -> None:
        self.found: dict[tuple[_Version, int], _Found] = {}  # also by the length of the list
        self._prepared = {_Version(place): sentence for place, sentence in enumerate(sentences)}
        self._pipelines = pipelines
        self._corrected = corrected

    def prepared(self, version: _Version) -> Prepared:
        if version not in self._prepared:
            if version.kept:
                made = self.prepared(version._replace(kept=())).keeping(version.kept)
            else:
                plain = self._prepared[_Version(version.place)]
                made = prepare_sentence(
                    plain.passage, plain.terms, self._pipelines, None, True, self._corrected
                )
            self._prepared[version] = made
        return self._prepared[version]


@dataclass(frozen=True)
class _Search:
    system: System
    pipelines: Pipelines
    negation: NegationCheck
    n: int
    explains: bool
    threads: int
    corrected: Corrected | None

    def run(self, sentences: Sequence[Prepared]) -> list[Translated]:
        """Where the search is all the heavy work, a thread also writes its own batch's text, while
        the others search."""
        system = self.system
        is_plain = system.parser is None and not isinstance(system, Delegates)
        if self.threads == 1 or system.device.type != "cpu" or not is_plain:
            return self._translate(sentences)

        def translate_batch(places: list[int]) -> Iterator[tuple[int, Translated]]:
            batch = [sentences[place] for place in places]
            return zip(places, replace(self, threads=1)._translate(batch), strict=True)

        lengths = [len(prepared.sentence) for prepared in sentences]
        batches = _staggered(list(length_batches(lengths, batch_words(system))), self.threads)
        results = dict(chain(*map_batches(translate_batch, batches, "decoding", self.threads)))
        return [results[place] for place in range(len(sentences))]

    def _translate(self, sentences: Sequence[Prepared]) -> list[Translated]:
        """Rules may translate through numbers and placeholders. Where the best translation then
        loses or invents one, the sentence is searched again with all of them forced."""
        wanted = [
            _Version(place)
            for place, s in enumerate(sentences)
            if not (s.wording or s.has_nothing_to_translate)
        ]
        versions = _Versions(sentences, self.pipelines, self.corrected)
        if self.system.device.type != "cpu":
            self._search_ahead(versions, wanted)
        names_of = cache(lambda author: author.scorer.names)
        results = {}
        while wanted:
            again = []
            for version, (author, drafts) in self._negated_drafts(versions, wanted).items():
                prepared = versions.prepared(version)
                accounts = [self._account(prepared, scored) for scored in drafts]
                if accounts[0].is_faithful or version.is_forced or not prepared.passage.kinds:
                    results[version.place] = self._finish(
                        prepared, author.name, names_of(author), drafts, accounts
                    )
                else:
                    again.append(version._replace(is_forced=True))
            wanted = again
        return [results.get(place) or self._without_search(s) for place, s in enumerate(sentences)]

    def _search_ahead(self, versions: _Versions, wanted: list[_Version]) -> None:
        """A device pays much for another search and little for a larger batch. So its first batch
        also has the versions that may be wanted later."""
        protected = [version for version in wanted if versions.prepared(version).passage.kinds]
        wanted = wanted + [version._replace(is_forced=True) for version in protected]
        requests = [(version, self.n) for version in wanted]
        if self.n == 1 and self.system.traits.heeds_only_best and not rerankers(self.system):
            for version in wanted:
                if places := self.negation.places(versions.prepared(version).passage):
                    requests.append((version._replace(kept=tuple(places)), _NEGATION_SEARCH))
        self._search(versions, requests)

    def _negated_drafts(
        self, versions: _Versions, wanted: list[_Version]
    ) -> dict[_Version, _Found]:
        """Where the best draft loses a negation, those of a longer list that render it, if any."""
        results = dict(
            zip(wanted, self._search(versions, [(v, self.n) for v in wanted]), strict=True)
        )
        doubtful = [
            version._replace(kept=tuple(lost))
            for version, (_, drafts) in results.items()
            if (lost := self.negation.lost(drafts[0].draft, versions.prepared(version).passage))
        ]
        requests = [(version, max(self.n, _NEGATION_SEARCH)) for version in doubtful]
        for version, (author, drafts) in zip(
            doubtful, self._search(versions, requests), strict=True
        ):
            passage = versions.prepared(version).passage
            if faithful := [d for d in drafts if self.negation.is_rendered(d.draft, passage)]:
                results[version._replace(kept=())] = _Found(author, faithful[: self.n])
        return results

    def _search(self, versions: _Versions, requests: list[tuple[_Version, int]]) -> list[_Found]:
        """So many drafts of each version. If the numbers differ, the smaller is 1."""
        new = [request for request in requests if request not in versions.found]
        longest = max((n for _, n in new), default=1)
        prepared = [versions.prepared(version) for version, _ in new]
        sentences = [
            each.sentence if n == longest else replace(each.sentence, only_best=True)
            for each, (_, n) in zip(prepared, new, strict=True)
        ]
        for delegated in self._decode(sentences, longest):
            found = [_Found(delegated.system, []) for _ in delegated.places]
            own = [prepared[place] for place in delegated.places]
            for place, scored in drafts_of(delegated.nbest, own, self.pipelines):
                found[place].drafts.append(scored)
            if not all(drafts for _, drafts in found):
                raise ValueError(NO_DERIVATION)
            versions.found.update(zip((new[p] for p in delegated.places), found, strict=True))
        return [versions.found[request] for request in requests]

    def _decode(self, sentences: Sequence[Sentence], n: int) -> list[Delegated]:
        if not sentences:
            return []
        if isinstance(self.system, Delegates):
            return self.system.delegate(sentences, n, self.threads)
        nbest = decode(self.system, sentences, n, self.threads)
        return [Delegated(self.system, list(range(len(sentences))), nbest)]

    def _account(self, prepared: Prepared, scored: Scored) -> Account:
        passage = prepared.passage
        if not (passage.is_raw and (passage.kinds or self.pipelines[0].settings.protect)):
            return Account()
        dictated = {place for term in prepared.terms for place in range(term.start, term.end)}
        return account_for(scored.draft, passage, dictated)

    def _finish(
        self,
        prepared: Prepared,
        system: str,
        names: list[str],
        drafts: Sequence[Scored],
        accounts: Sequence[Account],
    ) -> Translated:
        """The best draft is repaired if need be. A runner-up that loses a span is left out."""
        hypotheses: dict[tuple[str, ...], Hypothesis] = {}
        for scored, account in zip(drafts, accounts, strict=True):
            if not (hypotheses and account.lost):
                hypothesis = self._write(prepared, system, names, scored, account)
                hypotheses.setdefault(hypothesis.tokens, hypothesis)
        return Translated(prepared, list(hypotheses.values()), drafts[0])

    def _without_search(self, prepared: Prepared) -> Translated:
        """The sentence as the user has corrected it, or else its copy."""
        author = _default_author(self.system)
        names = author.scorer.names
        if prepared.wording:
            return Translated(
                prepared, [_as_corrected(prepared.passage, prepared.wording, author)], None
            )
        scored = Scored(copy_of(prepared), 0.0, [0.0] * len(names), (), [])
        hypothesis = self._write(
            prepared, author.name, names, scored, self._account(prepared, scored)
        )
        return Translated(prepared, [hypothesis], None)

    def _missing(self, draft: Draft, passage: Passage) -> set[int]:
        """The places of the negations and the content words that were not translated."""
        missing = set(self.negation.lost(draft, passage))
        if guesser := self.pipelines[0].guesser:
            missing.update(left_out(draft, passage, guesser.is_content))
        return missing

    def _write(
        self, prepared: Prepared, system: str, names: list[str], scored: Scored, account: Account
    ) -> Hypothesis:
        source, target = self.pipelines
        passage = prepared.passage
        draft = scored.draft
        missing = self._missing(draft, passage) if self.explains else set()
        if passage.style is Style.TITLE and not target.keeps_titles_of(source):
            passage = replace(passage, style=Style.PLAIN)
        if account.matched or not account.is_faithful:
            restore_protected(draft, passage, account, (source.numbers, target.numbers))
        if source.settings.unknown != "copy":
            treat_unknown(draft, passage, source.settings.unknown == "drop")
        text = write_sentence(draft, passage, target)
        tokens = tuple([word.token for word in draft.words])
        if not self.explains:
            return Hypothesis(text, system, scored.score, {}, (), tokens, (), ())
        repairs = [f"put back {passage.typed[place]}" for place in account.lost]
        repairs += [f"left out {word.token}, which the source lacks" for word in account.invented]
        repairs += [f"did not translate {passage.typed[place]}" for place in sorted(missing)]
        return Hypothesis(
            text=text,
            system=system,
            score=scored.score,
            features=dict(zip(names, scored.features, strict=True)),
            source_tokens=tuple(passage.typed),
            tokens=tokens,
            links=links_of(draft),
            derivation=steps_of(draft),
            notes=(*scored.notes, *repairs),
        )


def _as_corrected(passage: Passage, wording: Wording, system: System) -> Hypothesis:
    step = Step(
        tuple(range(len(passage.typed))), tuple(range(len(wording.tokens))), "corrected", None
    )
    return Hypothesis(
        text=wording.text,
        system=system.name,
        score=0.0,
        features=dict.fromkeys(system.scorer.names, 0.0),
        source_tokens=tuple(passage.typed),
        tokens=wording.tokens,
        links=tuple(link for link in wording.links if link[0] < len(passage.typed)),
        derivation=(step,),
        notes=("as it was corrected",),
    )


def _staggered(batches: list[list[int]], threads: int) -> list[list[int]]:
    """Gives each thread a first batch of another size, and puts what is cut off last.

    Threads that ran in step would all want the interpreter's lock at the same time.
    """
    if len(batches) <= threads:
        return batches
    first = []
    last = []
    for number, batch in enumerate(batches[:threads], 1):
        cut = len(batch) * number // threads
        first.append(batch[:cut])
        last.append(batch[cut:])
    return [batch for batch in (*first, *batches[threads:], *last) if batch]


def _default_author(system: System) -> System:
    """The system whose name stands on a line that none has translated."""
    return system.last_resort() if isinstance(system, Delegates) else system


def _line_hypotheses(
    line: PreparedLine,
    sentences: Sequence[Translated],
    system: System,
    target: TextPipeline,
    n: int,
) -> list[Hypothesis]:
    if not sentences:
        author = _default_author(system)
        features = dict.fromkeys(author.scorer.names, 0.0)
        return [Hypothesis(line.furniture[0], author.name, 0.0, features, (), (), (), ())]
    lists = [sentence.hypotheses for sentence in sentences]
    if len(lists) == 1 and not any(line.furniture):
        return lists[0]
    if len({best.system for best, *_ in lists}) > 1:  # then their features do not add up
        lists = [[_as_delegated(h, system) for h in hypotheses] for hypotheses in lists]
    distinct: dict[tuple[str, ...], Hypothesis] = {}
    for choice in best_choices([[h.score for h in hypotheses] for hypotheses in lists], n):
        parts = [hypotheses[entry] for hypotheses, entry in zip(lists, choice, strict=True)]
        text = join_sentences([part.text for part in parts], line.furniture, target)
        hypothesis = concatenate(parts, text)
        distinct.setdefault(hypothesis.tokens, hypothesis)
    return list(distinct.values())


def _as_delegated(hypothesis: Hypothesis, system: System) -> Hypothesis:
    """Under the name and the one feature of the system that chose its author."""
    (feature,) = system.scorer.names
    notes = (f"from {hypothesis.system}", *hypothesis.notes)
    return replace(
        hypothesis, system=system.name, features={feature: hypothesis.score}, notes=notes
    )
