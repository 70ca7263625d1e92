"""From a user's lines or trees to the sentences that systems translate."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, pairwise, product
from typing import TypeVar

from torchsmt.corpus.segments import Segment, read_segment
from torchsmt.engine.corrected import Corrected, Wording
from torchsmt.errors import InputError
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.glossary import Glossary, Term
from torchsmt.text.guessing import Guess, GuessValues
from torchsmt.text.offers import Offer
from torchsmt.text.passage import Line, Passage
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import MAX_TOKENS, normalize
from torchsmt.text.scripts import is_open_word, is_word
from torchsmt.text.spans import Kind
from torchsmt.text.steps import split_word

Span = TypeVar("Span", Term, Guess, Offer)
Pipelines = tuple[TextPipeline, TextPipeline]

_BRACKETS = "(", ")", "[", "]"
_SHORT_ENCLOSURE = 3  # tokens
_SURROGATE = re.compile("[\ud800-\udfff]")


class TooLongError(InputError):
    def __init__(self, place: int, tokens: int) -> None:
        self.place = place
        self.tokens = tokens
        self.cause = f"{tokens:,} tokens, but the limit is {MAX_TOKENS:,}. Split it into sentences."
        super().__init__(f"Sentence {place + 1} has {self.cause}")


@dataclass(frozen=True)
class Prepared:
    """One sentence, in words for the user and in pieces for the systems."""

    passage: Passage
    sentence: Sentence
    terms: Sequence[Term]  # the glossary's, over words
    piece_to_word: Sequence[int] | None = None  # if a text step has made pieces
    wording: Wording | None = None  # if the user has corrected this very sentence

    def keeping(self, places: Sequence[int]) -> "Prepared":
        """With these words too among those that no rule may delete."""
        piece_to_word = self.piece_to_word or range(len(self.sentence))
        pieces = (piece for piece, word in enumerate(piece_to_word) if word in places)
        return replace(self, sentence=replace(self.sentence, kept=(*self.sentence.kept, *pieces)))

    @property
    def has_nothing_to_translate(self) -> bool:
        """As in a line that is only a number or a placeholder."""
        passage = self.passage
        if not passage.kinds or self.terms:
            return False
        return all(p in passage.kinds or not is_word(f) for p, f in enumerate(passage.forms))


@dataclass(frozen=True)
class PreparedLine:
    sentences: Sequence[Prepared]
    furniture: Sequence[str]


def checked_segments(segments: Iterable[Segment]) -> list[Segment]:
    """Normalised, as lines from a file are."""
    if isinstance(segments, str):
        raise TypeError("Give a list of sentences, not one string.")
    checked = []
    for place, segment in enumerate(segments):
        if isinstance(segment, str) and _SURROGATE.search(segment):
            raise InputError(f"Sentence {place + 1} has bytes that are not text in its encoding.")
        checked.append(segment if isinstance(segment, Tree) else normalize(segment))
    return checked


def require_short(tokens: Sequence[str], place: int) -> None:
    if len(tokens) > MAX_TOKENS:
        raise TooLongError(place, len(tokens))


def prepare(
    segments: Iterable[Segment],
    pipelines: Pipelines,
    glossary: Glossary | None = None,
    corrected: Corrected | None = None,
) -> list[PreparedLine]:
    lines = []
    for place, segment in enumerate(checked_segments(segments)):
        line = read_segment(segment, pipelines[0])
        wording = corrected.of_line(segment) if corrected and isinstance(segment, str) else None
        if wording:
            lines.append(_corrected_line(str(segment), line, wording))
            continue
        tree = segment if isinstance(segment, Tree) else None
        sentences = []
        for passage in line.passages:
            require_short(passage.forms, place)
            terms = glossary.find(passage) if glossary else []
            prepared = prepare_sentence(passage, terms, pipelines, tree, corrected=corrected)
            wording = corrected.of_sentence(passage) if corrected else None
            sentences.append(replace(prepared, wording=wording) if wording else prepared)
        lines.append(PreparedLine(sentences, line.furniture))
    return lines


def _corrected_line(text: str, line: Line, wording: Wording) -> PreparedLine:
    """The line as one sentence, with only its outer spaces around it."""
    prepared = Prepared(Passage(line.typed, line.forms), Sentence(line.forms), (), wording=wording)
    spaces = text[: len(text) - len(text.lstrip(" \t"))], text[len(text.rstrip(" \t")) :]
    return PreparedLine([prepared], spaces)


def prepare_sentence(
    passage: Passage,
    terms: Sequence[Term],
    pipelines: Pipelines,
    tree: Tree | None = None,
    force_all: bool = False,
    corrected: Corrected | None = None,
) -> Prepared:
    """A protected span that no rule can have is forced, as a term is. The others and all bare
    numbers are left to the rules, unless `force_all`."""
    source, target = pipelines
    forced = list(terms)
    if terms and passage.quotations:  # marks that are part of a term go with it
        dictated = {place for term in terms for place in range(term.start, term.end)}
        free = [q for q in passage.quotations if dictated.isdisjoint((q.opener, q.closer))]
        passage = replace(passage, quotations=free)
    if passage.kinds:
        forced += _protected_terms(passage, terms, source, force_all)
        forced.sort(key=lambda term: term.start)
    whole = {place for term in forced for place in range(term.start, term.end)}
    may_guess = source.guesser and source.settings.guess
    guesses = list(_guesses(passage, whole, pipelines)) if may_guess else []
    offers = list(corrected.phrases.find(passage.forms, whole)) if corrected else []
    if offers:
        guesses = _with_corrected_words(guesses, offers, passage, pipelines)
    kept = _in_short_enclosures(passage)
    if not (source.steps or target.steps):
        sentence = Sentence(
            tuple(passage.forms),
            tree,
            tuple(forced),
            guesses=tuple(guesses),
            kept=tuple(kept),
            offers=tuple(offers),
        )
        return Prepared(passage, sentence, terms)

    pieces: list[str] = []
    piece_to_word: list[int] = []
    word_to_piece = []
    names = _unknown_names(passage, source) - whole
    guessed = {guess.start for guess in guesses}
    # A name such as "Dan" is forced, or the rules of the piece "Dan" would translate it.
    forced += [
        Term(place, place + 1, (passage.forms[place],))
        for place in names - guessed
        if is_open_word(passage.forms[place])
    ]
    forced.sort(key=lambda term: term.start)
    for place, form in enumerate(passage.forms):
        word_to_piece.append(len(pieces))
        pieces += [form] if place in names or place in whole else split_word(source.steps, form)
        piece_to_word += [place] * (len(pieces) - len(piece_to_word))
    word_to_piece.append(len(pieces))

    def in_pieces(span: Span) -> Span:
        return replace(span, start=word_to_piece[span.start], end=word_to_piece[span.end])

    sentence = Sentence(
        tuple(pieces),
        tree if len(pieces) == len(passage.forms) else None,
        tuple(map(in_pieces, forced)),
        guesses=tuple(map(in_pieces, guesses)),
        kept=tuple(piece for piece, word in enumerate(piece_to_word) if word in kept),
        offers=tuple(in_pieces(_cut(offer, word_to_piece, target)) for offer in offers),
    )
    return Prepared(passage, sentence, terms, piece_to_word)


def _with_corrected_words(
    guesses: Sequence[Guess], offers: Sequence[Offer], passage: Passage, pipelines: Pipelines
) -> list[Guess]:
    """A correction's translation of an unknown word becomes the one guess at it. So it also serves
    the systems that take no offers."""
    source, target = pipelines
    taught: dict[int, Guess] = {}
    for offer in offers:
        if offer.end == offer.start + 1 and not source.knows(passage.forms[offer.start]):
            pieces = tuple(
                piece for word in offer.target for piece in split_word(target.steps, word)
            )
            guess = Guess(offer.start, offer.end, pieces, GuessValues(relative=1.0))
            taught.setdefault(offer.start, guess)
    others = [guess for guess in guesses if guess.start not in taught]
    return sorted([*others, *taught.values()], key=lambda guess: guess.start)


def _cut(offer: Offer, word_to_piece: Sequence[int], target: TextPipeline) -> Offer:
    """The offer with its target and its links in pieces. Its span is still in words."""
    by_word = [split_word(target.steps, word) for word in offer.target]
    target_starts = [0, *accumulate(map(len, by_word))]
    source_starts = [piece - word_to_piece[offer.start] for piece in word_to_piece[offer.start :]]
    links = (
        link
        for i, j in offer.links
        for link in product(range(*source_starts[i : i + 2]), range(*target_starts[j : j + 2]))
    )
    return replace(offer, target=tuple(chain(*by_word)), links=tuple(links))


def _in_short_enclosures(passage: Passage) -> list[int]:
    """The places inside those tags, quotations and brackets that deletions might leave empty."""
    spans = [range(markup.start, markup.end) for markup in passage.markup]
    spans += [
        range(quotation.opener + 1, quotation.closer)
        for quotation in passage.quotations
        if quotation.opener is not None and quotation.closer is not None
    ]
    brackets = [place for place, form in enumerate(passage.forms) if form in _BRACKETS]
    spans += [
        range(opener + 1, closer)
        for opener, closer in pairwise(brackets)
        if passage.forms[opener] in _BRACKETS[::2]
    ]
    return sorted({place for span in spans if len(span) <= _SHORT_ENCLOSURE for place in span})


def _unknown_names(passage: Passage, source: TextPipeline) -> set[int]:
    """The places that a text step would cut, but may not."""
    if not (source.guesser and source.steps):
        return set()
    first = _first_word(passage)
    places = enumerate(passage.forms)
    return {place for place, form in places if source.guesser.stays_whole(form, place == first)}


def _first_word(passage: Passage) -> int:
    return next((place for place, form in enumerate(passage.forms) if is_word(form)), 0)


def _guesses(passage: Passage, forced: set[int], pipelines: Pipelines) -> Iterator[Guess]:
    """A guess is in the target's pieces, but a copy is whole."""
    source, target = pipelines
    assert source.guesser is not None
    first_word = _first_word(passage)
    for place, form in enumerate(passage.forms):
        if source.guesser.is_doubtful(form) and place not in forced and place not in passage.kinds:
            is_first = place == first_word
            may_be_cut = source.steps and not source.guesser.stays_whole(form, is_first)
            is_cut = bool(may_be_cut) and len(split_word(source.steps, form)) > 1
            for words, values in source.guesser.offers(form, is_first, is_cut):
                if target.steps and words != (form,):
                    words = tuple(
                        piece for word in words for piece in split_word(target.steps, word)
                    )
                yield Guess(place, place + 1, words, values)


def _protected_terms(
    passage: Passage, glossary_terms: Sequence[Term], source: TextPipeline, force_all: bool
) -> list[Term]:
    taken = {place for term in glossary_terms for place in range(term.start, term.end)}
    terms: list[Term] = []
    for place, kind in sorted(passage.kinds.items()):
        form = passage.forms[place]
        is_new = kind not in (Kind.NUMBER, Kind.PERCENT) and not source.knows(form)
        if place in taken or not (force_all or is_new):
            continue
        with_sign = Kind.PERCENT in (kind, passage.kinds.get(place - 1))
        if with_sign and terms and terms[-1].end == place and len(terms[-1].target) == 1:
            terms[-1] = replace(terms[-1], end=place + 1, target=(*terms[-1].target, form))
        else:
            terms.append(Term(place, place + 1, (form,)))
    return terms
