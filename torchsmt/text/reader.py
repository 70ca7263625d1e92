"""The way in: from a line as people write it to sentences as systems know them.

Each step leaves in the `Line` what its reverse in `writer.py` needs.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise

import regex

from torchsmt.text.folding import fold
from torchsmt.text.furniture import share_out_marks, typed_furniture
from torchsmt.text.passage import Line, Passage, Quotation
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.quotes import paired
from torchsmt.text.scripts import COLONS, is_word
from torchsmt.text.sentences import sentence_ends, split_dots
from torchsmt.text.spans import BREAK, Masked, mask
from torchsmt.text.tokens import Tokens, given_tokens, tokens_in

_LIST_MARKERS = regex.compile(
    r"""(?: [\s\u200b\x1f]* (?: [•◦▪▫‣⁃·●○■□►▶➢→✓✔] | [-–—*+] | >{1,6} | \#{1,6} | \[[\ xX]\]
                          | \d{1,3}(?:\.\d{1,3}){0,3}[.)] | \(\d{1,3}\)
                          | \(?(?:[a-zA-Z]|[ivx]{1,4})\) )
            (?: \s+ | (?<=[•◦▪‣●■►]) ) (?=\S) ){1,4}""",
    regex.VERBOSE,
)

_SYMBOL = regex.compile(r"(?![\ufffc°№℃℉©®™])\p{So}\X*")
_LEADING_SIGN = regex.compile(rf"[-–—…]|--|\.\.\.|{_SYMBOL.pattern}")


def read_line(line: str, pipeline: TextPipeline, whole: bool = False) -> Line:
    """With `whole`, the line is one sentence whatever the settings say."""
    if pipeline.tokenizer is None:
        return read_words(line.split(), pipeline)

    # 1. Take out tags and protected spans, and find the tokens in what is left.
    masked = mask(line.rstrip("\r\n"), pipeline.settings, pipeline.language)
    tokens = tokens_in(masked, pipeline)
    if not tokens.masked:
        return Line(
            [], [typed_furniture(masked, 0, len(masked.text), masked.marks) if masked.marks else ""]
        )

    # 2. Find the sentences, without list markers and the like.
    tokens, bounds = _sentence_bounds(masked, tokens, pipeline, whole)
    sentences = [_without_edge_signs(tokens, start, end) for start, end in pairwise(bounds)]
    passages = [_passage(tokens, sentence, masked, pipeline) for sentence in sentences]

    # 3. Give each sentence its quotations and its tags. What is left is furniture.
    if tokens.quotes:
        _add_quotations(passages, tokens, [sentence.start for sentence in sentences])
    furniture = share_out_marks(passages, masked, tokens, sentences)

    # 4. Fold each word's case and spelling to what the model knows.
    for passage in passages:
        fold(passage, pipeline)
    return Line(passages, furniture)


def read_words(words: Sequence[str], pipeline: TextPipeline) -> Line:
    """For tokens that are given, as those of a tree are. They stay one for one."""
    if not words:
        return Line([], [""])
    forms = given_tokens(list(words), pipeline).forms
    if pipeline.lowercase:
        forms = [form.lower() for form in forms]
    elif pipeline.tokenizer:
        forms = pipeline.truecaser.truecase(forms)
    return Line([Passage(words, forms)], ["", ""])


def _sentence_bounds(
    masked: Masked, tokens: Tokens, pipeline: TextPipeline, whole: bool
) -> tuple[Tokens, list[int]]:
    """The first token of each sentence, and the end of the last."""
    splits = pipeline.settings.sentences and not whole
    block_offsets = [mark.offset for mark in masked.marks if mark.ends_sentence and splits]
    marker = _LIST_MARKERS.match(masked.text)
    if marker and _is_ordinal_in_training(marker, pipeline):
        marker = None

    def tokens_at(offsets: list[int]) -> set[int]:
        starts = tokens.offsets()[0] if offsets else []
        return {bisect_left(starts, offset) for offset in offsets}

    if splits and "." in masked.text[:-1]:
        tokens = split_dots(tokens, pipeline, {len(tokens.masked), *tokens_at(block_offsets)})
    (start,) = tokens_at([marker.end()]) if marker else [0]
    start = start if start < len(tokens.masked) else 0
    ends = {*sentence_ends(tokens, pipeline), *tokens_at(block_offsets)} if splits else set()
    inner = sorted(end for end in ends if start < end < len(tokens.masked))
    return tokens, [start, *inner, len(tokens.masked)]


def _is_ordinal_in_training(marker: regex.Match[str], pipeline: TextPipeline) -> bool:
    """The "3." of "3. Stock" has to be learned, since the other side may not start with it."""
    assert pipeline.tokenizer is not None
    if pipeline.known is not None or not pipeline.tokenizer.dots_ordinals:
        return False
    following = marker.string[marker.end() :].partition(" ")[0]
    is_number = re.fullmatch(r"\s*\d\d?\.\s+", marker[0]) is not None
    return is_number and following not in pipeline.truecaser.lowered


def _without_edge_signs(tokens: Tokens, start: int, end: int) -> range:
    """The sentence without a speaker's dash or an ellipsis before it, and without symbols such as
    ♪ or one pair of brackets around it."""
    first = start
    last = end
    while first < last and _LEADING_SIGN.fullmatch(tokens.masked[first]):
        first += 1
    while first < last and _SYMBOL.fullmatch(tokens.masked[last - 1]):
        last -= 1
    if last - first > 2 and tokens.masked[first] + tokens.masked[last - 1] in ("()", "[]"):
        if {*"()[]"}.isdisjoint(tokens.masked[first + 1 : last - 1]):
            first += 1
            last -= 1
    is_trimmed = (first, last) != (start, end)
    keeps_a_word = is_trimmed and any(map(is_word, tokens.forms[first:last]))
    return range(first, last) if keeps_a_word else range(start, end)


def _passage(tokens: Tokens, sentence: range, masked: Masked, pipeline: TextPipeline) -> Passage:
    start = sentence.start
    end = sentence.stop
    has_colon = end - start > 1 and tokens.masked[end - 1] in COLONS and not pipeline.reads_colons
    end -= has_colon
    kinds = tokens.kinds
    return Passage(
        tokens.typed[start:end],
        tokens.forms[start:end],
        [gap.strip(BREAK) for gap in tokens.gaps[start:end]]
        if masked.marks
        else tokens.gaps[start:end],
        {place - start: kinds[place] for place in range(start, end) if place in kinds}
        if kinds
        else {},
        has_colon=has_colon,
        escapes=masked.escapes,
        is_raw=True,
    )


def _add_quotations(passages: Sequence[Passage], tokens: Tokens, starts: Sequence[int]) -> None:
    """A quotation over several sentences has its opener in one, and its closer in another."""
    outer_end = -1  # of the quotations so far
    for opener, closer in paired(tokens.quotes):
        is_nested = opener is not None and opener < outer_end
        outer_end = max(outer_end, closer or -1)
        first = None if opener is None else bisect_right(starts, opener) - 1
        last = len(passages) - 1 if closer is None else bisect_right(starts, closer) - 1
        quotation = Quotation(None, None, is_nested)
        if opener is not None and first is not None:
            quotation.opener = opener - starts[first]
            passages[first].quotations.append(quotation)
        if first != last:
            quotation = Quotation(None, None, is_nested)
            passages[last].quotations.append(quotation)
        quotation.closer = None if closer is None else closer - starts[last]
        quotation.needs_closer = closer is None
