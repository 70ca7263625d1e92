"""How often a tag is put around exactly the translator's words, given the sentence without tags.

python benchmarks/tags.py SOURCE:LANGUAGE TARGET:LANGUAGE [--half even|odd] [--show N]

The words are linked by aligning these same lines. Elements such as <code> are left out of the
count, since they are copied whole and not placed.
"""

import argparse
from collections import Counter

from torchsmt.align.aligner import align
from torchsmt.align.settings import AlignSettings
from torchsmt.console import positive
from torchsmt.corpus.encoded import Corpus, build_corpus
from torchsmt.corpus.orthography import Side, learn_pipeline
from torchsmt.corpus.segments import read_document
from torchsmt.corpus.settings import CorpusSettings
from torchsmt.text.carrying import slots_in
from torchsmt.text.passage import Passage
from torchsmt.text.reader import read_line
from torchsmt.text.settings import TextSettings

Tagged = Counter[tuple[str | None, int, int]]  # a start tag, and the words that it is around


def placed_tags(source: Passage, target: Passage, links: list[list[int]]) -> Tagged:
    starts = {}
    tags = Tagged()
    for place, slot in enumerate(slots_in(source, target, links)):
        for markup, closes in slot:
            if closes:
                tags[markup.opener, starts[id(markup)], place] += 1
            starts[id(markup)] = place
    return tags


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs=2, metavar="FILE:LANGUAGE")
    parser.add_argument("--half", choices=["even", "odd"], help="count only those lines")
    parser.add_argument("--show", type=positive, default=0, metavar="N", help="wrong sentences")
    options = parser.parse_args()
    paths, languages = zip(*(text.rsplit(":", 1) for text in options.texts), strict=True)
    texts = tuple(map(read_document, paths))
    settings = TextSettings(sentences=False)
    sides = (Side(language, settings=settings) for language in languages)
    pipelines = tuple(map(learn_pipeline, texts, sides))
    corpus = Corpus.from_bundle(build_corpus(texts, pipelines, CorpusSettings(max_length=400)))
    vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
    aligned = align(corpus.source, corpus.target, *vocabularies, AlignSettings()).tolist()
    row_to_links = dict(zip(corpus.rows.tolist(), aligned, strict=True))

    right = Counter[bool]()  # by whether the tag is around a whole line, and so furniture
    total = Counter[bool]()
    shown = 0
    for row, lines in enumerate(zip(*texts, strict=True)):
        if options.half and row % 2 != (options.half == "odd"):
            continue
        source, target = map(read_line, lines, pipelines)
        if not (source.passages and target.passages):
            continue
        around_all = [Counter(line.furniture[0].split(">")[:-1]) for line in (source, target)]
        total[True] += around_all[1].total()
        right[True] += (around_all[0] & around_all[1]).total()
        source, target = source.passages[0], target.passages[0]
        wanted = Tagged((m.opener, m.start, m.end) for m in target.markup if m.is_pair)
        placed = placed_tags(source, target, row_to_links.get(row, []))
        total[False] += wanted.total()
        right[False] += (wanted & placed).total()
        if wanted - placed and shown < options.show:
            shown += 1
            for name, tags in ("wanted", wanted - placed), ("placed", placed - wanted):
                print(name, [" ".join(target.typed[start:end]) for _, start, end in tags])
    for name, kinds in ("all tags", (True, False)), ("inside a line", (False,)):
        count = sum(total[kind] for kind in kinds)
        print(f"{name}: {100 * sum(right[kind] for kind in kinds) / count:.1f}% of {count}")


if __name__ == "__main__":
    main()
