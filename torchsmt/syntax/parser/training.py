"""Trains a parser on annotated trees, on projected ones, or on both."""

import copy
import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log, progress
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.model import MAX_SPAN, ROOT, Inventory, Parser
from torchsmt.syntax.parser.network import Network, Predictions, Sizes
from torchsmt.syntax.parser.settings import ParserSettings
from torchsmt.syntax.parser.spelling import NO_EDIT, Edit, edit_between, pieces
from torchsmt.syntax.parser.variation import vary, with_whole_words
from torchsmt.text.vocabulary import Vocabulary

UNKNOWN_HEAD = -2  # in a partial tree
UNKNOWN = ""  # in a partial tree's other columns
_IGNORED = -100  # the class that torch's cross-entropy leaves out
_BATCH_WORDS = 500
_MOST_FEATURES = 400
_MOST_EDITS = 200
_PIECE_DROPOUT = 0.1
_WORD_DROPOUT = 0.25


def train_parser(
    annotated: Sequence[Tree], projected: Sequence[Tree], language: str, settings: ParserSettings
) -> Parser:
    """Return a parser trained on the trees. Either list may be empty."""
    annotated = _usable(annotated)
    projected = _usable(projected)
    if not (annotated or projected):
        raise InputError(f"No tree of at most {2 * MAX_SPAN} words to train a parser on.")
    inventory = _inventory(annotated, projected, settings.pieces)
    sizes = Sizes(
        pieces=len(inventory.pieces),
        tags=len(inventory.tags),
        features=len(inventory.features),
        edits=len(inventory.edits),
        labels=len(inventory.labels),
        hidden=settings.hidden,
        layers=settings.layers,
    )

    # An epoch is one pass over the annotated trees, if there are any.
    if annotated:
        projected_share = settings.projected_share if projected else 0.0
        words = settings.epochs * sum(map(len, annotated)) / (1 - projected_share)
    else:
        projected_share = 1.0
        words = settings.epochs * sum(map(len, projected))
    steps = max(math.ceil(min(words, settings.max_words) / _BATCH_WORDS), settings.epochs)
    batches = _batches(annotated, projected, projected_share, random.Random(settings.seed))

    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(settings.seed)
        network = Network(sizes, settings.dropout)
        average = _fit(network, _Objective(inventory), batches, steps, settings.learning_rate)
    # Through its stored form, so that it parses exactly as it will when loaded.
    return Parser.from_bundle(Parser(average, inventory, language).to_bundle())


def _usable(trees: Sequence[Tree]) -> list[Tree]:
    return [tree for tree in trees if 0 < len(tree) <= 2 * MAX_SPAN]


def _fit(
    network: Network,
    objective: "_Objective",
    batches: Iterator[list[Tree]],
    steps: int,
    learning_rate: float,
) -> Network:
    """Train the network, and return a copy that holds a running mean of its weights."""
    average = copy.deepcopy(network)
    optimizer = torch.optim.AdamW(
        network.parameters(), betas=(0.9, 0.95), weight_decay=0.03, fused=True
    )
    running_loss = 0.0
    for step in progress(range(steps), "training the parser"):
        warm_up = (step + 1) / (0.03 * steps)
        decay = 1.5 * (steps - step) / steps + 0.05
        optimizer.param_groups[0]["lr"] = learning_rate * min(warm_up, 1.0, decay)
        loss = objective.loss(network, next(batches))
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 2.0, foreach=True)
        optimizer.step()

        with torch.no_grad():  # a running mean over about the last twentieth of the steps
            for mean, weight in zip(average.parameters(), network.parameters(), strict=True):
                mean.lerp_(weight, min(20 / (step + 1), 1.0))
        running_loss += (loss.item() - running_loss) * max(0.02, 1 / (step + 1))
        if (step + 1) % 1000 == 0:
            log.info("parser step %d of %d: loss %.3f", step + 1, steps, running_loss)
    return average


def _inventory(annotated: Sequence[Tree], projected: Sequence[Tree], max_pieces: int) -> Inventory:
    """Return the pieces that the network will read and the classes that it will predict."""
    trees = [*annotated, *map(with_whole_words, annotated), *projected]
    edits, irregular = _lemma_rules(annotated)
    return Inventory(
        pieces=_commonest_pieces(trees, max_pieces),
        tags=_commonest_values(trees, "tags") or ["X"],
        features=_commonest_values(trees, "features", _MOST_FEATURES) or ["_"],
        edits=edits,
        labels=_labels(trees),
        irregular=irregular,
    )


def _commonest_pieces(trees: Sequence[Tree], limit: int) -> Vocabulary:
    form_counts = Counter(form for tree in trees for form in tree.forms)
    piece_counts: Counter[str] = Counter()
    for form, count in form_counts.items():
        word, *others = pieces(form)
        piece_counts[word] += 3 * count  # whole words come first among equally frequent pieces
        piece_counts.update(dict.fromkeys(others, min(count, 4)))
    return Vocabulary(piece for piece, _ in piece_counts.most_common(limit))


def _commonest_values(trees: Sequence[Tree], column: str, limit: int | None = None) -> list[str]:
    """Return the known values in one column of the trees, commonest first."""
    counts = Counter(value for tree in trees for value in getattr(tree, column) if value)
    return [value for value, _ in counts.most_common(limit)]


def _labels(trees: Sequence[Tree]) -> list[str]:
    """Return the commonest label of a root, and then at least one other label."""
    root_counts = Counter(tree.labels[tree.heads.index(-1)] for tree in trees if -1 in tree.heads)
    root_label = max(root_counts, key=lambda label: root_counts[label], default=ROOT)
    other_labels = [label for label in _commonest_values(trees, "labels") if label != root_label]
    return [root_label, *(other_labels or ["dep"])]


def _lemma_rules(trees: Sequence[Tree]) -> tuple[list[Edit], dict[str, str]]:
    """Return the common edits from a form to its lemma, and the lemmas that none of them makes."""
    word_counts: Counter[tuple[str, str, str]] = Counter()
    for tree in trees:
        word_counts.update(zip(tree.forms, tree.lemmas, tree.tags, strict=True))
    edit_counts = Counter(edit_between(form, lemma) for form, lemma, _ in word_counts)
    common_edits = [edit for edit, count in edit_counts.most_common(_MOST_EDITS) if count > 1]
    edits = common_edits or [NO_EDIT]

    usual_lemmas = {}
    for (form, lemma, tag), _ in reversed(word_counts.most_common()):  # so the commonest stays
        usual_lemmas[f"{tag} {form.lower()}"] = (form, lemma)
    irregular = {
        key: lemma
        for key, (form, lemma) in usual_lemmas.items()
        if edit_between(form, lemma) not in edits
    }
    return edits, irregular


def _batches(
    annotated: Sequence[Tree], projected: Sequence[Tree], projected_share: float, rng: random.Random
) -> Iterator[list[Tree]]:
    """Yield batches of sentences of similar length, for ever."""
    annotated_stream = _shuffled_for_ever(annotated, rng)
    projected_stream = _shuffled_for_ever(projected, rng)
    sorted_at_once = min(len(annotated) + len(projected), 1000)
    while True:
        trees = []
        for _ in range(sorted_at_once):
            stream = projected_stream if rng.random() < projected_share else annotated_stream
            trees.append(vary(next(stream), rng))
        longest_first = iter(sorted(trees, key=len, reverse=True))
        batches = []
        for longest in longest_first:
            further_trees = max(_BATCH_WORDS // len(longest) - 1, 0)
            batches.append([longest, *islice(longest_first, further_trees)])
        yield from rng.sample(batches, len(batches))


def _shuffled_for_ever(trees: Sequence[Tree], rng: random.Random) -> Iterator[Tree]:
    while True:
        yield from rng.sample(trees, len(trees))


class _Objective:
    """The training loss, with the tables that turn trees into the network's inputs and classes."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.tag_ids = _numbered(inventory.tags)
        self.feature_ids = _numbered(inventory.features)
        self.edit_ids = _numbered(inventory.edits)
        self.label_ids = _numbered(inventory.labels)
        self.form_to_pieces: dict[str, list[int]] = {}  # filled as forms are met
        self.is_whole_word = torch.tensor([piece[0] == "=" for piece in inventory.pieces.words])

    def loss(self, network: Network, trees: Sequence[Tree]) -> Tensor:
        """Return the cross-entropy of everything that is known, per word of a full batch."""
        word_pieces = self._pieces_after_dropout(trees)
        heads = Ragged.from_lists(tree.heads for tree in trees)
        predictions: Predictions = network(word_pieces, heads.lengths)
        padded_heads = heads.padded(UNKNOWN_HEAD)  # [sentence, word]
        position = torch.arange(padded_heads.shape[1])
        head_or_self = torch.where(padded_heads == -1, position, padded_heads)
        total = nn.functional.nll_loss(
            predictions.arcs, head_or_self, ignore_index=UNKNOWN_HEAD, reduction="sum"
        )

        label_logits = network.label_logits(predictions.states, padded_heads)
        tags = [tree.tags for tree in trees]
        features = [tree.features for tree in trees]
        edits = [_edits(tree) for tree in trees]
        labels = [tree.labels for tree in trees]
        total = total + _cross_entropy(predictions.tags, tags, self.tag_ids)
        total = total + 0.5 * _cross_entropy(predictions.features, features, self.feature_ids)
        total = total + 0.3 * _cross_entropy(predictions.edits, edits, self.edit_ids)
        total = total + _cross_entropy(label_logits, labels, self.label_ids)
        return total / _BATCH_WORDS

    def _pieces_after_dropout(self, trees: Sequence[Tree]) -> Ragged:
        """Return a row for each word of the trees, with a random part of its pieces."""
        forms = [form for tree in trees for form in tree.forms]
        for form in forms:
            if form not in self.form_to_pieces:
                self.form_to_pieces[form] = self.inventory.piece_ids(form)
        bags = Ragged.from_lists(self.form_to_pieces[form] for form in forms)
        dropout = torch.where(self.is_whole_word[bags.values], _WORD_DROPOUT, _PIECE_DROPOUT)
        is_kept = torch.rand(len(bags.values)) >= dropout
        return Ragged.from_rows(bags.values[is_kept], bags.value_to_row[is_kept], len(bags))


def _numbered(classes: Sequence[object]) -> dict[object, int]:
    return {name: number for number, name in enumerate(classes)}


def _edits(tree: Tree) -> list[Edit | None]:
    """Return the edit from each form to its lemma, or None where the lemma is unknown."""
    return [
        None if lemma == UNKNOWN else edit_between(form, lemma)
        for form, lemma in zip(tree.forms, tree.lemmas, strict=True)
    ]


def _cross_entropy(
    logits: Tensor, gold: Sequence[Sequence[object]], class_ids: dict[object, int]
) -> Tensor:
    """Return the summed loss of [sentence, word, class] logits, for the gold values with an id."""
    gold_ids = Ragged.from_lists([class_ids.get(name, _IGNORED) for name in row] for row in gold)
    targets = gold_ids.padded(_IGNORED).flatten()
    return nn.functional.cross_entropy(logits.flatten(0, 1), targets, reduction="sum")
