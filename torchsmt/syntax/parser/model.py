"""The parser: tokens in, trees out."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchsmt.ops.devices import affordable_words, run_batches
from torchsmt.ops.ragged import Ragged
from torchsmt.search.eisner import best_heads, k_best_heads
from torchsmt.storage.files import Bundle
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.network import Network, Predictions, Sizes
from torchsmt.syntax.parser.spelling import Edit, apply_edit, pieces
from torchsmt.text.vocabulary import UNKNOWN, Vocabulary

T = TypeVar("T")
ScoredTrees = tuple[list[Tree], list[float]]  # best first, and their log probabilities

MAX_SPAN = 120  # longer sentences are parsed in parts, which keeps the time linear
ROOT = "root"
_BATCH_WORDS = 2000
_BYTES_PER_WORD = 50_000  # of a padded batch, on a device
_EDITS_TRIED = 4


@dataclass(frozen=True)
class Inventory:
    """What the network's inputs and outputs stand for. The first label is that of a root."""

    pieces: Vocabulary
    tags: list[str]
    features: list[str]
    edits: list[Edit]
    labels: list[str]
    irregular: dict[str, str]  # "tag word" to lemma, where no edit in `edits` does it

    def piece_ids(self, form: str) -> list[int]:
        """Return the ids of those pieces of the word that are in the inventory."""
        ids = (self.pieces[piece] for piece in pieces(form))
        return [piece_id for piece_id in ids if piece_id != UNKNOWN]


class _Morphology(NamedTuple):
    """The columns that all trees of one sentence share."""

    lemmas: tuple[str, ...]
    tags: tuple[str, ...]
    features: tuple[str, ...]


class Parser(nn.Module):
    def __init__(self, network: Network, inventory: Inventory, language: str) -> None:
        super().__init__()
        self.network = network.eval()
        self.inventory = inventory
        self.language = language

    def parse(self, sentences: Sequence[Sequence[str]], threads: int = 1) -> list[Tree]:
        """Return a projective tree for each sentence. One over `MAX_SPAN` has several roots."""
        return [trees[0] for trees, _ in self.k_best(sentences, 1, threads)]

    def k_best(
        self, sentences: Sequence[Sequence[str]], k: int, threads: int = 1
    ) -> list[ScoredTrees]:
        """Return up to k trees for each sentence, with their log probabilities.

        A sentence that is parsed in parts gets only one.
        """
        sentence_parts = [list(split_long(tokens)) for tokens in sentences]
        parts = list(chain.from_iterable(sentence_parts))
        device = self.network.distance.device
        is_cpu = device.type == "cpu"
        batch_words = _BATCH_WORDS if is_cpu else affordable_words(device, _BYTES_PER_WORD)
        batch_words = batch_words if k == 1 else batch_words // 4
        part_parses: list[ScoredTrees] = [([], []) for _ in parts]

        @torch.no_grad()
        def parse_into_lists(batch: list[int]) -> None:
            for row, tree, score in self._parse_batch([parts[index] for index in batch], k):
                trees, scores = part_parses[batch[row]]
                trees.append(tree)
                scores.append(score)

        lengths = list(map(len, parts))
        run_batches(parse_into_lists, lengths, batch_words, device, "parsing", threads)
        return [_joined_parses(parses) for parses in by_sentence(part_parses, sentence_parts)]

    def _parse_batch(
        self, sentences: Sequence[Sequence[str]], k: int
    ) -> Iterator[tuple[int, Tree, float]]:
        """Yield up to k trees a sentence, best first, as (index of the sentence, tree, score)."""
        device = self.network.distance.device
        word_types = Vocabulary.of(sentences)
        text = word_types.encode(sentences, device)
        type_pieces = Ragged.from_lists(map(self.inventory.piece_ids, word_types.words), device)
        predictions: Predictions = self.network(type_pieces.select(text.values), text.lengths)

        tree_to_sentence, heads, scores = _best_trees(predictions.arcs, text.lengths, k)
        labels = self._best_labels(predictions.states[tree_to_sentence], heads)
        morphologies = self._morphologies(sentences, predictions)
        for sentence, padded_heads, padded_labels, score in zip(
            tree_to_sentence.tolist(), heads.tolist(), labels.tolist(), scores.tolist(), strict=True
        ):
            length = len(sentences[sentence])
            morphology = morphologies[sentence]
            tree = Tree(
                forms=tuple(sentences[sentence]),
                lemmas=morphology.lemmas,
                tags=morphology.tags,
                features=morphology.features,
                heads=tuple(padded_heads[:length]),
                labels=tuple(self.inventory.labels[label] for label in padded_labels[:length]),
            )
            yield sentence, tree, score

    def _best_labels(self, states: Tensor, heads: Tensor) -> Tensor:
        """Return the best labels, as [tree, word]. Roots, and only they, get label 0."""
        logits = self.network.label_logits(states, heads)
        logits[:, :, 0] = -math.inf
        return logits.argmax(2).masked_fill(heads < 0, 0)

    def _morphologies(
        self, sentences: Sequence[Sequence[str]], predictions: Predictions
    ) -> list[_Morphology]:
        """Return the best lemmas, tags and features of each sentence."""
        tag_ids = predictions.tags.argmax(2).tolist()  # [sentence][word], padded
        feature_ids = predictions.features.argmax(2).tolist()
        edits_tried = min(_EDITS_TRIED, predictions.edits.shape[2])
        edit_ids = predictions.edits.topk(edits_tried).indices.tolist()  # [sentence][word][rank]
        morphologies = []
        for row, forms in enumerate(sentences):
            length = len(forms)
            tags = tuple(self.inventory.tags[index] for index in tag_ids[row][:length])
            features = tuple(self.inventory.features[index] for index in feature_ids[row][:length])
            lemmas = tuple(map(self._lemma, forms, tags, edit_ids[row]))
            morphologies.append(_Morphology(lemmas, tags, features))
        return morphologies

    def _lemma(self, form: str, tag: str, edit_ids: list[int]) -> str:
        """Return the irregular lemma, or that of the first edit that fits, or else the form."""
        irregular = self.inventory.irregular.get(f"{tag} {form.lower()}")
        if irregular:
            return irregular
        for edit_id in edit_ids:
            lemma = apply_edit(form, self.inventory.edits[edit_id])
            if lemma:
                return lemma
        return form

    def to_bundle(self) -> Bundle:
        """Return the stored form, which has the weights in half precision."""
        weights = {name: tensor.half() for name, tensor in self.network.state_dict().items()}
        inventory = vars(self.inventory) | {"pieces": self.inventory.pieces.to_tensor()}
        sizes = dataclasses.asdict(self.network.sizes)
        return Bundle.of(weights=Bundle(weights), sizes=sizes, language=self.language, **inventory)

    @staticmethod
    def from_bundle(bundle: Bundle) -> "Parser":
        # Not on the meta device: initialising there imports torch's compiler, which takes seconds.
        with torch.random.fork_rng(devices=[]):
            network = Network(Sizes(**bundle["sizes"]))
        weights = {name: tensor.float() for name, tensor in bundle.part("weights").tensors.items()}
        network.load_state_dict(weights, assign=True)
        inventory = Inventory(
            pieces=Vocabulary.from_tensor(bundle["pieces"]),
            tags=bundle["tags"],
            features=bundle["features"],
            edits=[tuple(edit) for edit in bundle["edits"]],
            labels=bundle["labels"],
            irregular=bundle["irregular"],
        )
        return Parser(network, inventory, bundle["language"])


def _best_trees(arcs: Tensor, lengths: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sentence, the [tree, word] heads and the score of up to k trees a sentence."""
    if k != 1:
        return k_best_heads(arcs, lengths, k)
    tree_to_sentence = torch.arange(len(lengths), device=lengths.device)
    heads = best_heads(arcs, lengths)
    return tree_to_sentence, heads, _tree_scores(arcs, heads, lengths)


def _tree_scores(arcs: Tensor, heads: Tensor, lengths: Tensor) -> Tensor:
    """Return the sum of the [sentence, head, dependent] arcs that each sentence's heads choose."""
    position = torch.arange(heads.shape[1], device=heads.device)
    head_or_self = torch.where(heads < 0, position, heads)  # a root's score is on the diagonal
    word_scores = arcs.gather(1, head_or_self[:, None])[:, 0]  # [sentence, word]
    return word_scores.masked_fill(position >= lengths[:, None], 0).sum(1)


def split_long(tokens: Sequence[str]) -> Iterator[Sequence[str]]:
    """Yield the sentence in parts of at most `MAX_SPAN` tokens."""
    while len(tokens) > MAX_SPAN:
        cut = _best_cut(tokens)
        yield tokens[:cut]
        tokens = tokens[cut:]
    if tokens:
        yield tokens


def _best_cut(tokens: Sequence[str]) -> int:
    """Return the length of the first part of a long sentence.

    The cut comes after the last sentence end, or else the last other sign, that keeps it short.
    """

    def preference(cut: int) -> tuple[bool, bool, int]:
        last_token = tokens[cut - 1]
        ends_sentence = last_token in ".!?。"
        is_sign = not last_token[0].isalnum()
        return ends_sentence, is_sign, cut

    return max(range(MAX_SPAN // 4, MAX_SPAN + 1), key=preference)


def by_sentence(results: Sequence[T], sentence_parts: Sequence[Sequence[object]]) -> list[list[T]]:
    """Return the results for all parts, in a list for each sentence.

    If two sentences have two parts and one, the results [a, b, c] become [[a, b], [c]].
    """
    remaining = iter(results)
    return [list(islice(remaining, len(parts))) for parts in sentence_parts]


def _joined_parses(part_parses: Sequence[ScoredTrees]) -> ScoredTrees:
    """Return the trees of a sentence's only part, or else one tree made of each part's best."""
    if len(part_parses) == 1:
        return part_parses[0]
    tree = join_parts([trees[0] for trees, _ in part_parses])
    score = sum(scores[0] for _, scores in part_parses)
    return [tree], [score]


def join_parts(parts: Sequence[Tree]) -> Tree:
    """Return the trees end to end as one, in which each keeps its root."""
    heads: list[int] = []
    for part in parts:
        part_start = len(heads)
        heads += [head + part_start if head >= 0 else -1 for head in part.heads]
    return Tree(
        forms=tuple(chain.from_iterable(part.forms for part in parts)),
        lemmas=tuple(chain.from_iterable(part.lemmas for part in parts)),
        tags=tuple(chain.from_iterable(part.tags for part in parts)),
        features=tuple(chain.from_iterable(part.features for part in parts)),
        heads=tuple(heads),
        labels=tuple(chain.from_iterable(part.labels for part in parts)),
    )
