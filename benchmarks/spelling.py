"""The share of a corpus's lines that come back exactly from their tokens and the learned rules.

python benchmarks/spelling.py FILE:LANGUAGE ... [--first N] [--show N]

Like a translation, the way back knows a line's furniture, its protected spans, and whether it
starts with a small letter. Where a line comes back otherwise, the corpus is *inconsistent* if each
difference is a spacing, mark or capital that it writes our way at least as often.
"""

import argparse
import difflib
import html
import re
from collections import Counter
from dataclasses import replace
from itertools import accumulate

from torchsmt.console import positive
from torchsmt.corpus.orthography import Side, learn_pipeline
from torchsmt.corpus.segments import Document
from torchsmt.report.tables import format_table
from torchsmt.text.draft import Draft, Word
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reader import read_line
from torchsmt.text.reading import read_lines
from torchsmt.text.scripts import is_word
from torchsmt.text.spans import Kind
from torchsmt.text.writer import join_sentences, write_sentence


def round_trip(line: str, pipeline: TextPipeline) -> str:
    read = read_line(line, pipeline)
    texts = []
    for passage in read.passages:
        words = [Word(form, form, rule=p, sources=[p]) for p, form in enumerate(passage.forms)]
        for place, kind in passage.kinds.items():
            if kind is not Kind.PERCENT:
                words[place].token = passage.typed[place]
                words[place].is_fixed = True
        draft = Draft(words, list(range(len(words))), [-1] * len(words))
        first_word = next(filter(is_word, passage.typed), "")
        known = replace(passage, gaps=(), is_raw=False, starts_lower=first_word.islower())
        texts.append(write_sentence(draft, known, pipeline))
    return join_sentences(texts, read.furniture, pipeline)


def differences(typed: str, written: str) -> list[tuple[str, str]]:
    """Each change, as typed and as written, with the signs around it and one character more."""
    changes = []
    old_parts, new_parts = (re.findall(r"\w+|\W", text) for text in (typed, written))
    old_at, new_at = ([0, *accumulate(map(len, parts))] for parts in (old_parts, new_parts))
    matcher = difflib.SequenceMatcher(None, old_parts, new_parts, autojunk=False)
    for change, first, last, new_first, new_last in matcher.get_opcodes():
        start, end = old_at[first], old_at[last]
        new_start, new_end = new_at[new_first], new_at[new_last]
        if (
            end - start == new_end - new_start > 1
            and typed[start + 1 : end] == written[new_start + 1 : new_end]
        ):
            end, new_end = start + 1, new_start + 1  # only the first letter differs
        if change != "equal":
            before = shape(typed[max(start - 2, 0) : start].rjust(2, "\n"))
            after = shape(typed[end : end + 1] or "\n")
            old = shape(typed[start:end])
            new = shape(written[new_start:new_end])
            changes.append((before + old + after, before + new + after))
    return changes


def shape(text: str) -> str:
    """With one letter for all of a case, and one digit for all: "Ja, 12" gives "Aa, 00"."""
    kinds = {c: "0" if c.isdigit() else "aA"[c.isupper()] for c in set(text) if c.isalnum()}
    return text.translate(str.maketrans(kinds))


def measure(path: str, language: str, first: int | None, show: int) -> dict[str, object]:
    lines = [line for line in list(read_lines(path))[:first] if line.strip()]
    pipeline = learn_pipeline(Document(path, lines, ()), Side(language))
    failed = []
    for line in lines:
        typed = " ".join(filter(None, line.replace("\t", " ").split(" ")))
        written = round_trip(typed, pipeline)
        if html.unescape(written) != html.unescape(typed):
            failed.append((typed, written, differences(typed, written)))
    corpus = shape("\n\n" + "\n\n".join(lines) + "\n\n")
    patterns = {pattern for *_, changes in failed for pair in changes for pattern in pair}
    counts = Counter({pattern: corpus.count(pattern) for pattern in patterns})
    ours = [f for f in failed if any(counts[old] > counts[new] for old, new in f[2])]
    causes = Counter(pair for *_, changes in failed for pair in set(changes))
    for (old, new), count in causes.most_common(show):
        print(f"{count:6} lines: {old!r} ({counts[old]} in all) became {new!r} ({counts[new]})")
    return {
        "corpus": path,
        "lines": len(lines),
        "exact %": 100 - 100 * len(failed) / len(lines),
        "inconsistent %": 100 * (len(failed) - len(ours)) / len(lines),
        "other %": 100 * len(ours) / len(lines),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="+", metavar="FILE:LANGUAGE")
    parser.add_argument("--first", type=positive, metavar="N", help="use only so many lines")
    parser.add_argument("--show", type=positive, default=0, metavar="N", help="commonest causes")
    options = parser.parse_args()
    texts = (text.rsplit(":", 1) for text in options.texts)
    print(format_table([measure(*text, options.first, options.show) for text in texts]))


if __name__ == "__main__":
    main()
