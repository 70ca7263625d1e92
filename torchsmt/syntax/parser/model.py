"""The parser: tokens in, trees out."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor, nn

from torchsmt.ops.ragged import Ragged, length_batches
from torchsmt.progress import map_batches
from torchsmt.search.eisner import best_heads, k_best_heads
from torchsmt.storage.files import Bundle
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.network import Network, Sizes
from torchsmt.syntax.parser.spelling import Edit, apply_edit, pieces
from torchsmt.text.vocabulary import Vocabulary

Strings = tuple[str, ...]

MAX_SPAN = 120  # longer sentences are parsed in parts, which keeps the time linear
ROOT = "root"
_BATCH_WORDS = 2000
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
        return [number for piece in pieces(form) if (number := self.pieces[piece])]


class Parser(nn.Module):
    def __init__(self, network: Network, inventory: Inventory, language: str) -> None:
        super().__init__()
        self.network = network.eval()
        self.inventory = inventory
        self.language = language

    def parse(self, sentences: Sequence[Sequence[str]], threads: int = 1) -> list[Tree]:
        """One projective tree for each sentence. A sentence over `MAX_SPAN` has several roots."""
        return [trees[0] for trees, _ in self.k_best(sentences, 1, threads)]

    def k_best(
        self, sentences: Sequence[Sequence[str]], k: int, threads: int = 1
    ) -> list[tuple[list[Tree], list[float]]]:
        """Up to k trees for each sentence with their log probabilities; one if it is parsed in
        parts."""
        parts = [list(split_long(tokens)) for tokens in sentences]
        flat = list(chain.from_iterable(parts))
        found: list[tuple[list[Tree], list[float]]] = [([], []) for _ in flat]
        words = _BATCH_WORDS if k == 1 else _BATCH_WORDS // 4
        batches = list(length_batches(list(map(len, flat)), words))

        @torch.no_grad()
        def run(batch: list[int]) -> None:
            for row, tree, score in self._parse_batch([flat[place] for place in batch], k):
                found[batch[row]][0].append(tree)
                found[batch[row]][1].append(score)

        map_batches(run, batches, "parsing", threads)
        results = iter(found)
        groups = ([next(results) for _ in own] for own in parts)
        return [
            own[0]
            if len(own) == 1
            else ([join_parts([t[0] for t, _ in own])], [sum(s[0] for _, s in own)])
            for own in groups
        ]

    def _parse_batch(
        self, sentences: Sequence[Sequence[str]], k: int
    ) -> Iterator[tuple[int, Tree, float]]:
        names = self.inventory
        device = self.network.distance.device
        types = Vocabulary.of(sentences)
        text = types.encode(sentences, device)
        bags = Ragged.from_lists(map(names.piece_ids, types.words), device).select(text.values)
        states, arcs, (tags, features, edits) = self.network(bags, text.lengths)
        if k == 1:
            rows = torch.arange(len(sentences), device=device)
            heads = best_heads(arcs, text.lengths)
            scores = _tree_scores(arcs, heads, text.lengths)
        else:
            rows, heads, scores = k_best_heads(arcs, text.lengths, k)
        logits = self.network.label_logits(states[rows], heads)
        logits[:, :, 0] = -math.inf
        labels = logits.argmax(2).masked_fill(heads < 0, 0).tolist()
        tried = edits.topk(min(_EDITS_TRIED, edits.shape[2])).indices.tolist()
        words: list[tuple[Strings, Strings, Strings, Strings]] = []
        for forms, own_tags, own_features, own_edits in zip(
            sentences, tags.argmax(2).tolist(), features.argmax(2).tolist(), tried, strict=True
        ):
            tag_names = tuple(names.tags[tag] for tag in own_tags[: len(forms)])
            lemmas = tuple(map(self._lemma, forms, tag_names, own_edits))
            bundles = tuple(names.features[bundle] for bundle in own_features[: len(forms)])
            words.append((tuple(forms), lemmas, tag_names, bundles))
        for row, own_heads, own_labels, score in zip(
            rows.tolist(), heads.tolist(), labels, scores.tolist(), strict=True
        ):
            size = len(sentences[row])
            label_names = tuple(names.labels[label] for label in own_labels[:size])
            own_forms, lemmas, tag_names, bundles = words[row]
            yield (
                row,
                Tree(own_forms, lemmas, tag_names, bundles, tuple(own_heads[:size]), label_names),
                score,
            )

    def _lemma(self, form: str, tag: str, edits: list[int]) -> str:
        known = self.inventory.irregular.get(f"{tag} {form.lower()}")
        attempts = (apply_edit(form, self.inventory.edits[edit]) for edit in edits)
        return known or next(filter(None, attempts), form)

    def to_bundle(self) -> Bundle:
        """Weights are stored in half precision."""
        weights = {name: tensor.half() for name, tensor in self.network.state_dict().items()}
        names = vars(self.inventory) | {"pieces": self.inventory.pieces.to_tensor()}
        sizes = dataclasses.asdict(self.network.sizes)
        return Bundle.of(weights=Bundle(weights), sizes=sizes, language=self.language, **names)

    @staticmethod
    def from_bundle(bundle: Bundle) -> "Parser":
        # Not on the meta device: initialising there imports torch's compiler, which takes seconds.
        with torch.random.fork_rng(devices=[]):
            network = Network(Sizes(**bundle["sizes"]))
        weights = {name: tensor.float() for name, tensor in bundle.part("weights").tensors.items()}
        network.load_state_dict(weights, assign=True)
        inventory = Inventory(
            Vocabulary.from_tensor(bundle["pieces"]),
            bundle["tags"],
            bundle["features"],
            [tuple(edit) for edit in bundle["edits"]],
            bundle["labels"],
            bundle["irregular"],
        )
        return Parser(network, inventory, bundle["language"])


def _tree_scores(arcs: Tensor, heads: Tensor, lengths: Tensor) -> Tensor:
    place = torch.arange(heads.shape[1], device=heads.device)
    chosen = arcs.gather(1, torch.where(heads < 0, place, heads)[:, None])[:, 0]
    return chosen.masked_fill(place >= lengths[:, None], 0).sum(1)


def split_long(tokens: Sequence[str]) -> Iterator[Sequence[str]]:
    """Cut after the last sentence end, or else the last other sign, that keeps a part short."""
    while len(tokens) > MAX_SPAN:
        cuts = range(MAX_SPAN // 4, MAX_SPAN + 1)
        cut = max(cuts, key=lambda i: (tokens[i - 1] in ".!?。", not tokens[i - 1][0].isalnum(), i))
        yield tokens[:cut]
        tokens = tokens[cut:]
    if tokens:
        yield tokens


def join_parts(parts: Sequence[Tree]) -> Tree:
    heads: list[int] = []
    for part in parts:
        shift = len(heads)
        heads += [head + shift if head >= 0 else -1 for head in part.heads]
    forms, lemmas, tags, features, labels = (
        tuple(chain.from_iterable(getattr(part, column) for part in parts))
        for column in ("forms", "lemmas", "tags", "features", "labels")
    )
    return Tree(forms, lemmas, tags, features, tuple(heads), labels)
