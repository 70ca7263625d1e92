"""Trains a parser on annotated trees, on projected ones, or on both."""

import copy
import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log, progress
from torchsmt.settings import bounded
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.model import MAX_SPAN, ROOT, Inventory, Parser
from torchsmt.syntax.parser.network import Network, Sizes
from torchsmt.syntax.parser.spelling import NO_EDIT, edit_between, pieces
from torchsmt.syntax.parser.variation import vary, with_whole_words
from torchsmt.text.vocabulary import Vocabulary

UNKNOWN_HEAD, UNKNOWN = -2, ""  # in a partial tree, for heads and for the other columns
_IGNORED = -100
_BATCH_WORDS = 500
_MOST_FEATURES = 400
_MOST_EDITS = 200
_PIECE_DROPOUT = 0.1
_WORD_DROPOUT = 0.25


@dataclass(frozen=True)
class ParserSettings:
    epochs: int = bounded(20, 1)
    max_words: int = bounded(600_000, 1)  # read in all epochs together, which bounds the time
    projected_share: float = bounded(0.4, 0, 0.95)  # of the sentences read, if there are both kinds
    pieces: int = bounded(14_000, 10)
    hidden: int = bounded(160, 4)
    layers: int = bounded(2, 1)
    dropout: float = bounded(0.2, 0, 0.9)
    learning_rate: float = bounded(0.004, 0)
    seed: int = bounded(1, 0)


def train_parser(
    annotated: Sequence[Tree], projected: Sequence[Tree], language: str, settings: ParserSettings
) -> Parser:
    annotated, projected = (
        [t for t in trees if 0 < len(t) <= 2 * MAX_SPAN] for trees in (annotated, projected)
    )
    if not (annotated or projected):
        raise InputError(f"No tree of at most {2 * MAX_SPAN} words to train a parser on.")
    inventory = _inventory(annotated, projected, settings.pieces)
    classes = (
        len(inventory.tags),
        len(inventory.features),
        len(inventory.edits),
        len(inventory.labels),
    )
    sizes = Sizes(len(inventory.pieces), *classes, hidden=settings.hidden, layers=settings.layers)
    share = settings.projected_share if annotated and projected else float(not annotated)
    words = (
        settings.epochs * sum(map(len, annotated or projected)) / (1 - share if annotated else 1)
    )
    steps = max(math.ceil(min(words, settings.max_words) / _BATCH_WORDS), settings.epochs)
    batches = _batches(annotated, projected, share, random.Random(settings.seed))

    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(settings.seed)
        network = Network(sizes, settings.dropout)
        average = copy.deepcopy(network)
        teacher = _Teacher(inventory)
        optimizer = torch.optim.AdamW(
            network.parameters(), betas=(0.9, 0.95), weight_decay=0.03, fused=True
        )
        recent = 0.0
        for step in progress(range(steps), "training the parser"):
            warmth = min((step + 1) / (0.03 * steps), 1.0, 1.5 * (steps - step) / steps + 0.05)
            optimizer.param_groups[0]["lr"] = settings.learning_rate * warmth
            loss = teacher.loss(network, next(batches))
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 2.0, foreach=True)
            optimizer.step()
            with torch.no_grad():  # a running mean over about the last twentieth of the steps
                for mean, weight in zip(average.parameters(), network.parameters(), strict=True):
                    mean.lerp_(weight, min(20 / (step + 1), 1.0))
            recent += (loss.item() - recent) * max(0.02, 1 / (step + 1))
            if (step + 1) % 1000 == 0:
                log.info("parser step %d of %d: loss %.3f", step + 1, steps, recent)
    # Through its stored form, so that it parses exactly as it will when loaded.
    return Parser.from_bundle(Parser(average, inventory, language).to_bundle())


def _inventory(annotated: Sequence[Tree], projected: Sequence[Tree], size: int) -> Inventory:
    trees = [*annotated, *map(with_whole_words, annotated), *projected]
    forms = Counter(form for tree in trees for form in tree.forms)
    uses: Counter[str] = Counter()
    for form, count in forms.items():
        word, *others = pieces(form)
        uses[word] += 3 * count  # whole words come first among equally frequent pieces
        uses.update(dict.fromkeys(others, min(count, 4)))

    def commonest(column: str, default: str, most: int | None = None) -> list[str]:
        counts = Counter(value for tree in trees for value in getattr(tree, column) if value)
        return [value for value, _ in counts.most_common(most)] or [default]

    lemmas = Counter(
        w for tree in annotated for w in zip(tree.forms, tree.lemmas, tree.tags, strict=True)
    )
    by_use = Counter(edit_between(form, lemma) for form, lemma, _ in lemmas)
    edits = [edit for edit, count in by_use.most_common(_MOST_EDITS) if count > 1] or [NO_EDIT]
    usual = {
        f"{tag} {form.lower()}": (form, lemma)
        for (form, lemma, tag), _ in lemmas.most_common()[::-1]
    }
    irregular = {key: pair[1] for key, pair in usual.items() if edit_between(*pair) not in edits}
    roots = Counter(t.labels[t.heads.index(-1)] for t in trees if -1 in t.heads)
    root = max(roots, key=roots.__getitem__, default=ROOT)
    labels = [root, *([label for label in commonest("labels", "dep") if label != root] or ["dep"])]
    known = Vocabulary(piece for piece, _ in uses.most_common(size))
    features = commonest("features", "_", _MOST_FEATURES)
    return Inventory(known, commonest("tags", "X"), features, edits, labels, irregular)


def _batches(
    annotated: Sequence[Tree], projected: Sequence[Tree], share: float, rng: random.Random
) -> Iterator[list[Tree]]:
    """For ever: batches of sentences of similar length."""

    def shuffled(trees: Sequence[Tree]) -> Iterator[Tree]:
        while True:
            yield from rng.sample(trees, len(trees))

    sources = shuffled(annotated), shuffled(projected)
    while True:
        size = min(len(annotated) + len(projected), 1000)
        drawn = (vary(next(sources[rng.random() < share]), rng) for _ in range(size))
        trees = sorted(drawn, key=len, reverse=True)
        batches = []
        rest = iter(trees)
        for longest in rest:
            batches.append([longest, *islice(rest, max(_BATCH_WORDS // len(longest) - 1, 0))])
        yield from rng.sample(batches, len(batches))


class _Teacher:
    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        columns = inventory.tags, inventory.features, inventory.edits, inventory.labels
        self.numbers: list[dict[object, int]] = [
            {name: i for i, name in enumerate(names)} for names in columns
        ]
        self.bags: dict[str, list[int]] = {}
        self.is_word = torch.tensor([piece[0] == "=" for piece in inventory.pieces.words])

    def loss(self, network: Network, trees: Sequence[Tree]) -> Tensor:
        """Cross-entropy of everything that is known, for each word."""
        forms = [form for tree in trees for form in tree.forms]
        self.bags |= {
            form: self.inventory.piece_ids(form) for form in forms if form not in self.bags
        }
        bags = Ragged.from_lists(self.bags[form] for form in forms)
        kept = torch.rand(len(bags.values)) >= torch.where(
            self.is_word[bags.values], _WORD_DROPOUT, _PIECE_DROPOUT
        )
        bags = Ragged.from_rows(bags.values[kept], bags.value_to_row[kept], len(bags))
        heads = Ragged.from_lists(tree.heads for tree in trees)
        states, arcs, logits = network(bags, heads.lengths)
        padded = heads.padded(UNKNOWN_HEAD)
        rows = torch.where(padded == -1, torch.arange(padded.shape[1]), padded)
        total = nn.functional.nll_loss(arcs, rows, ignore_index=UNKNOWN_HEAD, reduction="sum")
        answers: tuple[Sequence[Sequence[object]], ...] = (
            [tree.tags for tree in trees],
            [tree.features for tree in trees],
            [
                [
                    lemma and edit_between(form, lemma)
                    for form, lemma in zip(t.forms, t.lemmas, strict=True)
                ]
                for t in trees
            ],
            [tree.labels for tree in trees],
        )
        outputs = *logits, network.label_logits(states, padded)
        for output, answer, numbers, weight in zip(
            outputs, answers, self.numbers, (1, 0.5, 0.3, 1), strict=True
        ):
            wanted = Ragged.from_lists(
                [numbers.get(name, _IGNORED) for name in row] for row in answer
            )
            flat = output.flatten(0, 1), wanted.padded(_IGNORED).flatten()
            total = total + weight * nn.functional.cross_entropy(*flat, reduction="sum")
        return total / _BATCH_WORDS
