"""Learns from one side of a corpus how its language is written."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import regex

from torchsmt.corpus.segments import Segment, Text, shards_of
from torchsmt.jobs.scratch import Scratch
from torchsmt.syntax.conllu import Tree
from torchsmt.text.casing import CaseCounts, CaseMap, Truecaser
from torchsmt.text.contractions import Contractions
from torchsmt.text.languages import base_language
from torchsmt.text.numbers import NumberMarks
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.quotes import QuotationMarks, find_quotes, paired
from torchsmt.text.scripts import COLONS, UNSPACED
from torchsmt.text.settings import TextSettings
from torchsmt.text.spacing import GapCounts, Spacing, count_gaps
from torchsmt.text.spans import mask
from torchsmt.text.tokenizer import APOSTROPHES, Tokenizer, abbreviations_of, has_clitics
from torchsmt.text.tokens import given_tokens, tokens_in

_SAMPLE_LINES = 10_000  # that letters, abbreviations and the like are learned from
_GAP_LINES = 30_000  # that spacing is learned from

_MAY_BE_A_LETTER = r"""[[\p{P}\p{S}]--[\p{Ps}\p{Pe}\p{Pd}.,;!?¿¡"“”„«»…/_\ufffc]]"""
_SPACED = rf"[\p{{L}}--[{UNSPACED}]]"
_INSIDE_A_WORD = regex.compile(rf"(?<={_SPACED}){_MAY_BE_A_LETTER}(?={_SPACED})", regex.VERSION1)
# Shares of all words. A sign that is a letter is common inside words, and found at their edges.
_LEAST_INSIDE, _LEAST_AT_EDGES = 0.01, 0.005
_APOSTROPHE = regex.compile(rf"(?<=\p{{L}})[{APOSTROPHES}](?=\p{{L}})")
_SHORT_WORD = regex.compile(r"(?<![\w.])(\p{L}{1,4})(?!\w)(\.(?: (?=\w))?)?")
_LEAST_ABBREVIATED, _ABBREVIATED_SHARE = 3, 0.9


@dataclass(frozen=True)
class Side:
    """What the user has said about one side of a corpus."""

    language: str = ""
    pretokenized: bool = False
    lowercase: bool = False
    letters: str = ""
    settings: TextSettings = TextSettings()


def learn_pipeline(text: Text, side: Side, scratch: Scratch | None = None) -> TextPipeline:
    pipeline = TextPipeline(lowercase=side.lowercase, settings=side.settings)
    if side.pretokenized:
        return pipeline
    scratch = scratch or Scratch()

    # From a sample: which signs are letters, which dots end no sentence, and the shapes of marks.
    language = base_language(side.language)
    raw = [line for line in _sample(text, _SAMPLE_LINES) if isinstance(line, str)]
    sample = [mask(line, side.settings, language).text for line in raw]
    letters = "".join(
        sorted({*side.letters.replace("’", "'"), *_letters(sample, language)} - {" "})
    )
    tokenizer = Tokenizer(language, abbreviations_of(language) or _abbreviations(sample), letters)
    apostrophes = Counter(mark for line in sample for mark in _APOSTROPHE.findall(line))
    pipeline = replace(
        pipeline,
        tokenizer=tokenizer,
        apostrophe=max(APOSTROPHES, key=apostrophes.__getitem__),
        numbers=NumberMarks.learn(raw),
        title_share=sum(map(_is_title, sample)) / max(len(sample), 1),
        colon_share=sum(line.rstrip().endswith(COLONS) for line in sample) / max(len(sample), 1),
    )

    # From the tokens: case, spacing and quotation marks.
    counts = _Counts()
    every = -(-len(text) // _GAP_LINES)
    tasks = ((shard, pipeline, every) for shard in shards_of(text, scratch))
    for shard_counts in scratch.map(_count, tasks):
        counts.update(shard_counts)
    has_dotless_i = all(any(letter in line for line in sample) for letter in "ıİ")
    case = CaseMap(language or "tr" * has_dotless_i)
    trees = text if text.has_trees else ()
    return replace(
        pipeline,
        truecaser=Truecaser(case=case) if side.lowercase else Truecaser.learn(counts.case, case),
        spacing=Spacing.learn(counts.gaps, len(text)),
        quotes=QuotationMarks.learn(counts.quotes),
        contractions=Contractions.learn(
            lambda: ((tree.forms, tree.contractions) for tree in trees if isinstance(tree, Tree))
        ),
    )


def _sample(text: Text, lines: int) -> Iterator[Segment]:
    return islice(text, 0, None, max(-(-len(text) // lines), 1))


def _is_title(line: str) -> bool:
    initials = [word[0] for word in line.split() if word[0].isalpha()]
    return len(initials) > 1 and all(map(str.isupper, initials)) and not line.isupper()


def _letters(lines: Sequence[str], language: str) -> list[str]:
    """The signs that the language writes words with, such as + and ' in Wixarika."""
    plain = str.maketrans(dict.fromkeys(APOSTROPHES, "'"))
    inside = Counter(
        sign for line in lines for sign in _INSIDE_A_WORD.findall(line.translate(plain))
    )
    words = sum(len(line.split()) for line in lines)
    candidates = {sign for sign, count in inside.items() if count >= _LEAST_INSIDE * words}
    candidates -= {"'"} if has_clitics(language) else set()
    at_edges: Counter[str] = Counter()
    tokenizer = Tokenizer(letters="")
    for line in lines if candidates else ():
        tokens, gaps = tokenizer.with_gaps(line)
        quotes = find_quotes(tokens, gaps)
        for place, token in enumerate(tokens):
            if (sign := token.translate(plain)) in candidates and place not in quotes:
                touches_left = place > 0 and not gaps[place] and tokens[place - 1][-1].isalpha()
                touches_right = (
                    gaps[place + 1 : place + 2] == [""] and tokens[place + 1][0].isalpha()
                )
                at_edges[sign] += touches_left or touches_right
    return [sign for sign in candidates if at_edges[sign] >= _LEAST_AT_EDGES * words]


def _abbreviations(lines: Sequence[str]) -> list[str]:
    """For a language without a list: short words that nearly always have a dot and more text."""
    seen: Counter[str] = Counter()
    abbreviated: Counter[str] = Counter()
    for line in lines:
        for word, dot in _SHORT_WORD.findall(line):
            seen[word] += 1
            abbreviated[word] += dot == ". "
    different_lines = len(set(lines)) > len(lines) / 2  # else one sentence's end would be taken
    return [
        word
        for word, count in abbreviated.items()
        if different_lines and count >= max(_LEAST_ABBREVIATED, _ABBREVIATED_SHARE * seen[word])
    ]


@dataclass
class _Counts:
    case: CaseCounts = field(default_factory=CaseCounts)
    gaps: GapCounts = field(default_factory=Counter)
    quotes: Counter[tuple[str, str]] = field(default_factory=Counter)

    def update(self, other: "_Counts") -> None:
        self.case.update(other.case)
        self.gaps.update(other.gaps)
        self.quotes.update(other.quotes)


def _count(segments: Sequence[Segment], pipeline: TextPipeline, every: int) -> _Counts:
    """Gaps are counted in every so many lines."""
    counts = _Counts()
    for number, segment in enumerate(segments):
        if isinstance(segment, Tree):
            tokens = given_tokens(list(segment.forms), pipeline)
        else:
            tokens = tokens_in(mask(segment, pipeline.settings, pipeline.language), pipeline)
            if number % every == 0:
                count_gaps(tokens.forms, tokens.gaps, counts.gaps)
        counts.case.add(tokens.forms)
        for opener, closer in paired(tokens.quotes):
            if opener is not None and closer is not None:
                counts.quotes[tokens.typed[opener], tokens.typed[closer]] += 1
    return counts
