"""From a system's n-best tensors to drafts: plain words, whatever pieces the system worked in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from torchsmt.engine.preparation import Pipelines, Prepared
from torchsmt.search.nbest import NBest
from torchsmt.text.draft import Draft, Origin, Word
from torchsmt.text.steps import TextStep, join_pieces

_ORIGINS = list(Origin)


@dataclass(frozen=True)
class Scored:
    draft: Draft
    score: float
    features: list[float]
    notes: tuple[str, ...]
    output: list[str]  # as the system wrote it


def drafts_of(
    nbest: NBest, sentences: Sequence[Prepared], pipelines: Pipelines
) -> Iterator[tuple[int, Scored]]:
    """Each hypothesis, with the place of its sentence."""
    columns = {name: column.tolist() for name, column in vars(nbest.hypotheses).items()}
    spellings = nbest.vocabulary.words
    for row, place in enumerate(columns["sentence"]):
        prepared = sentences[place]
        output = [spellings[word] for word in columns["words"][row]]
        described = zip(output, columns["origins"][row], columns["target_rules"][row], strict=True)
        words = [
            Word(form, form, _ORIGINS[origin], rule, [], position)
            for position, (form, origin, rule) in enumerate(described)
        ]
        for source, target in sorted(columns["links"][row]):
            words[target].sources.append(source)
        draft = Draft(words, columns["source_rules"][row], columns["rule_parents"][row])
        if prepared.sentence.terms:
            _mark_terms(words, prepared)
        if prepared.sentence.guesses:
            _mark_copies(words, prepared)
        if prepared.piece_to_word is not None:
            draft = _in_words(draft, prepared, pipelines)
        for word in draft.words:
            if word.origin == Origin.COPIED and word.sources and not word.is_fixed:
                word.token = _as_typed(word, prepared)
        notes = tuple(spellings[note] for note in columns["notes"][row])
        yield place, Scored(draft, columns["score"][row], columns["features"][row], notes, output)


def copy_of(prepared: Prepared) -> Draft:
    """The sentence as its own translation."""
    passage = prepared.passage
    places = range(len(passage.forms))
    words = [Word(passage.forms[p], passage.typed[p], Origin.COPIED, p, [p]) for p in places]
    return Draft(words, list(places), [-1] * len(words))


def _as_typed(word: Word, prepared: Prepared) -> str:
    """A copied word gets back the case and the spelling that it was typed in."""
    passage = prepared.passage
    is_whole = [place for place in word.sources if passage.forms[place] == word.form]
    if is_whole or prepared.piece_to_word is None:
        return passage.typed[(is_whole or word.sources)[-1]]
    return word.form


def _mark_copies(words: Sequence[Word], prepared: Prepared) -> None:
    """The guess that a word stays as it is makes a copy."""
    copies = {
        (guess.start, guess.target[0])
        for guess in prepared.sentence.guesses
        if guess.values.copy or guess.values.capital_copy
    }
    for word in words:
        if word.origin == Origin.GUESSED and any((s, word.form) in copies for s in word.sources):
            word.origin = Origin.COPIED


def _mark_terms(words: Sequence[Word], prepared: Prepared) -> None:
    """A glossary's translation is written in the user's own spelling, by its first word. A
    protected span that was forced counts as copied."""
    done = 0
    for place, word in enumerate(words):
        if word.origin != Origin.GLOSSARY or place < done:
            continue
        fitting = [
            term
            for term in prepared.sentence.terms
            if tuple(w.form for w in words[place : place + len(term.target)]) == term.target
        ]
        if not fitting:
            continue
        term = max(fitting, key=lambda t: any(t.start <= s < t.end for s in word.sources))
        done = place + len(term.target)
        for offset, member in enumerate(words[place:done]):
            if term.text:
                member.origin = Origin.GLOSSARY
                member.text = "" if offset else term.text
                member.is_fixed = True
            else:
                member.origin = Origin.COPIED
                member.sources = [term.start + offset] if len(term.target) > 1 else member.sources


def _in_words(draft: Draft, prepared: Prepared, pipelines: Pipelines) -> Draft:
    """Join the pieces of both sides. Rules that share a word become one step."""
    piece_to_word = prepared.piece_to_word
    assert piece_to_word is not None
    merged_into = list(range(len(draft.rule_parents)))

    def root(rule: int) -> int:
        while merged_into[rule] != rule:
            rule = merged_into[rule]
        return rule

    def merge(rules: Sequence[int]) -> int:
        roots = set(map(root, rules))
        for rule in roots:
            merged_into[rule] = min(roots)
        return min(roots)

    words = []
    for form, pieces in _joined(draft.words, piece_to_word, pipelines):
        first = pieces[0]
        sources = sorted({piece_to_word[source] for piece in pieces for source in piece.sources})
        rule = merge([piece.rule for piece in pieces])
        words.append(
            Word(form, form, first.origin, rule, sources, first.place, first.text, first.is_fixed)
        )
    by_word = groupby(zip(piece_to_word, draft.source_rules, strict=True), lambda pair: pair[0])
    source_rules = [merge([rule for _, rule in pairs]) for _, pairs in by_word]

    kept = sorted(set(map(root, merged_into)))
    old_to_new = {rule: number for number, rule in enumerate(kept)}
    for word in words:
        word.rule = old_to_new[root(word.rule)]
    parents = [draft.rule_parents[rule] for rule in kept]
    return Draft(
        words,
        [old_to_new[root(rule)] for rule in source_rules],
        [
            -1 if parent < 0 or root(parent) == rule else old_to_new[root(parent)]
            for rule, parent in zip(kept, parents, strict=True)
        ],
    )


def _joined(
    pieces: Sequence[Word], piece_to_word: Sequence[int], pipelines: Pipelines
) -> Iterator[tuple[str, Sequence[Word]]]:
    """Each word with its pieces. Rules write the target's pieces, and copies are the source's."""

    def run_of(piece: Word) -> tuple[Origin, int]:
        is_copy = piece.origin == Origin.COPIED and piece.sources
        return piece.origin, piece_to_word[piece.sources[0]] if is_copy else -1

    steps = _steps_by_origin(pipelines)
    for (origin, _), group in groupby(pieces, run_of):
        run = list(group)
        start = 0
        for form, size in join_pieces(steps[origin], [piece.form for piece in run]):
            yield form, run[start : start + size]
            start += size


def _steps_by_origin(pipelines: Pipelines) -> dict[Origin, Sequence[TextStep]]:
    source, target = pipelines
    of_target = dict.fromkeys([Origin.RULE, Origin.GUESSED, Origin.CORRECTED], target.steps)
    return of_target | {Origin.COPIED: source.steps, Origin.GLOSSARY: ()}


def joined_outputs(nbest: NBest, pipelines: Pipelines) -> list[list[str]]:
    """The words of each hypothesis. It is much quicker than making drafts."""
    steps = _steps_by_origin(pipelines)
    outputs = []
    rows = nbest.vocabulary.decode(nbest.hypotheses.words), nbest.hypotheses.origins.tolist()
    for pieces, origins in zip(*rows, strict=True):
        words = []
        start = 0
        for origin, run in groupby(origins):
            end = start + len(list(run))
            words += [word for word, _ in join_pieces(steps[origin], pieces[start:end])]
            start = end
        outputs.append(words)
    return outputs
