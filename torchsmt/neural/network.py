"""An attention encoder-decoder that translates in both directions, and from either end.

The encoder has LSTMs and self-attention. The decoder is recurrent, so its state has a fixed size,
which suits a search through a lattice. One table of embeddings serves both languages and the
output. The first head of the last attention layer learns the word links, and through it a lexical
table raises the translations of the pieces that it looks at (after Arthur and others 2016).
"""

import math
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError, unknown_name
from torchsmt.neural.layers import (
    BothWays,
    Dropout,
    FeedForward,
    Recurrence,
    SelfAttention,
    Source,
    SourceAttention,
    sinusoids,
)
from torchsmt.neural.pieces import Pieces
from torchsmt.ops.groups import members_of
from torchsmt.ops.ragged import positions
from torchsmt.storage.files import Bundle

NETWORK = "network"  # its part in a model directory

_ENCODER_LAYERS = {"lstm": BothWays, "attention": SelfAttention, "feed": FeedForward}
_DECODER_LAYERS = {"lstm": Recurrence, "source": SourceAttention, "feed": FeedForward}


class Task(IntEnum):
    FORWARD = 0
    RIGHT_TO_LEFT = 1  # the same translation, from its last piece to its first
    REVERSE = 2  # from the target language into the source language


@dataclass(frozen=True)
class Shape:
    width: int
    encoder: str  # the names of its layers, with commas between
    decoder: str
    translations: int  # of a piece in the lexical table, its copy included


def layer_names(encoder: str, decoder: str) -> tuple[list[str], list[str]]:
    """Return the names of the encoder's and the decoder's layers, after checking them."""
    of_encoder = encoder.replace(",", " ").split()
    of_decoder = decoder.replace(",", " ").split()
    for names, known in (of_encoder, _ENCODER_LAYERS), (of_decoder, _DECODER_LAYERS):
        for name in names:
            if name not in known:
                raise unknown_name("layer of the network", name, known)
    if not {"lstm", "source"} <= set(of_decoder):
        raise InputError("network.decoder needs the layers lstm and source.")
    return of_encoder, of_decoder


@dataclass(frozen=True)
class Memory:
    """An encoded batch."""

    sources: list[Source]  # for each of the decoder's attention layers
    padding: Tensor  # [sentence, position]; true after the end of a sentence
    translations: Tensor  # [sentence, position, translation], as pieces
    strengths: Tensor  # of those translations


class Rows(NamedTuple):
    """Where hypotheses lie in a [sentence, place] grid, so that attention copies no source.

    Rows of the sentences [0, 2, 2] have two places for each sentence, and the cells [0, 4, 5].
    """

    sentence: Tensor
    cell: Tensor
    places: int

    @staticmethod
    def of(sentence: Tensor, sentences: int) -> "Rows":
        members = members_of(sentence, sentences)
        place = torch.empty_like(sentence).index_copy(0, members.values, members.value_to_column)
        places = int(members.lengths.max())
        return Rows(sentence, sentence * places + place, places)


class Outlook(NamedTuple):
    """What the decoder predicts the next piece from."""

    hidden: Tensor  # [..., width]
    energies: Tensor  # [..., source position]; their softmax is the attention that gives links


class Network(nn.Module):
    translations: Tensor  # [direction, piece, translation]; the first is the piece itself
    strengths: Tensor  # likewise
    starts_word: Tensor  # [piece]

    def __init__(self, pieces: Pieces, shape: Shape) -> None:
        super().__init__()
        self.pieces = pieces
        self.shape = shape
        width = shape.width
        encoder, decoder = layer_names(shape.encoder, shape.decoder)
        self.embedding = nn.Parameter(torch.randn(len(pieces), width) / math.sqrt(width))
        self.task_embedding = nn.Parameter(torch.randn(2, len(Task), width) / 4)
        self.encoder = nn.ModuleList(_ENCODER_LAYERS[name](width) for name in encoder)
        self.decoder = nn.ModuleList(_DECODER_LAYERS[name](width) for name in decoder)
        self.encoder_norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(len(encoder) + 1))
        self.decoder_norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(len(decoder) + 1))
        self.trust = nn.Linear(width, 2)  # in copying, and in the lexical table
        self.dropout = Dropout()

        table = 2, len(pieces), shape.translations
        self.register_buffer("translations", torch.zeros(table, dtype=torch.long))
        self.register_buffer("strengths", torch.zeros(table))
        self.register_buffer("starts_word", torch.tensor(pieces.starts_word()), persistent=False)

    @property
    def state_shape(self) -> tuple[int, int, int]:
        """Return the shape of the decoder's state for one hypothesis. At first it is zero."""
        return sum(isinstance(layer, Recurrence) for layer in self.decoder), 2, self.shape.width

    def encode(self, source: Tensor, task: Task) -> Memory:
        """Encode [sentence, position] pieces that end in `EOS` and are padded with -1."""
        padding = source < 0
        source = source.relu()
        direction = _direction(task)
        vectors = self._embed(source, self.task_embedding[0, direction])
        vectors = vectors + sinusoids(positions(source[0]), self.shape.width).to(vectors.dtype) / 2
        for layer, norm in zip(self.encoder, self.encoder_norms, strict=False):
            vectors = vectors + self.dropout(layer(norm(vectors), padding))
        states = self.encoder_norms[-1](vectors)
        attending = (layer for layer in self.decoder if isinstance(layer, SourceAttention))
        sources = [layer.source(states) for layer in attending]
        translations = self.translations[direction, source]
        return Memory(sources, padding, translations, self.strengths[direction, source])

    def read(self, memory: Memory, target: Tensor, task: Task) -> Outlook:
        """Return the outlook after each of [sentence, step] pieces, which start with `BOS`."""
        vectors = self._embed(target, self.task_embedding[1, task])
        sources = iter(memory.sources)
        for layer, norm in zip(self.decoder, self.decoder_norms, strict=False):
            if isinstance(layer, SourceAttention):
                queries = layer.query(norm(vectors))
                context, energies = layer.look(queries, next(sources), memory.padding)
                output = layer.output(context)
            else:
                output = layer(norm(vectors))
            vectors = vectors + self.dropout(output)
        return Outlook(self.decoder_norms[-1](vectors), energies)

    def step(
        self, memory: Memory, rows: Rows, state: Tensor, piece: Tensor, task: Task
    ) -> tuple[Outlook, Tensor]:
        """Return what `read` does for one more piece of each hypothesis, and the next states."""
        vectors = self._embed(piece, self.task_embedding[1, task])
        sources = iter(memory.sources)
        next_states: list[Tensor] = []
        for layer, norm in zip(self.decoder, self.decoder_norms, strict=False):
            if isinstance(layer, SourceAttention):
                grid = vectors.new_zeros(len(memory.padding) * rows.places, self.shape.width)
                grid = grid.index_copy_(0, rows.cell, layer.query(norm(vectors)))
                queries = grid.unflatten(0, (-1, rows.places))
                found = layer.look(queries, next(sources), memory.padding)
                context, energies = (part.flatten(0, 1)[rows.cell] for part in found)
                output = layer.output(context)
            elif isinstance(layer, Recurrence):
                output, next_state = layer.step(norm(vectors), state[:, len(next_states)])
                next_states.append(next_state)
            else:
                output = layer(norm(vectors))
            vectors = vectors + output
        return Outlook(self.decoder_norms[-1](vectors), energies), torch.stack(next_states, dim=1)

    def logits(self, memory: Memory, sentence: Tensor, outlook: Outlook) -> Tensor:
        """Return [row, piece], from the outlooks of rows that translate these sentences."""
        logits = outlook.hidden @ self.embedding.T
        return logits.scatter_add_(1, *self.prior(memory, sentence, outlook))

    def prior(self, memory: Memory, sentence: Tensor, outlook: Outlook) -> tuple[Tensor, Tensor]:
        """Return the pieces whose logits the lexical table raises, and by how much.

        Both are [row, position * translation].
        """
        in_copy, in_table = (self.trust(outlook.hidden) + 1).split(1, dim=1)
        trust = torch.cat([in_copy, in_table.expand(-1, self.shape.translations - 1)], dim=1)
        strengths = memory.strengths.index_select(0, sentence)  # [row, position, translation]
        attention = outlook.energies.softmax(1)
        raises = attention[:, :, None] * trust[:, None] * strengths
        return memory.translations.index_select(0, sentence).flatten(1), raises.flatten(1)

    def _embed(self, pieces: Tensor, task_vector: Tensor) -> Tensor:
        vectors = nn.functional.embedding(pieces, self.embedding) * math.sqrt(self.shape.width)
        return self.dropout(vectors) + task_vector

    def to_bundle(self) -> Bundle:
        """Weights are stored in half precision, and the lexical table's pieces in 32 bits."""
        stored = {
            name: tensor.to("cpu", torch.float16 if tensor.is_floating_point() else torch.int32)
            for name, tensor in self.state_dict().items()
        }
        return Bundle({"pieces": self.pieces.model, **stored}, asdict(self.shape))

    @staticmethod
    def from_bundle(bundle: Bundle) -> "Network":
        tensors = dict(bundle.tensors)
        pieces = Pieces(tensors.pop("pieces"))
        with torch.random.fork_rng(devices=[]):
            network = Network(pieces, Shape(**bundle.values))
        network.load_state_dict(tensors)
        return network.requires_grad_(False).eval()


def _direction(task: Task) -> int:
    return int(task == Task.REVERSE)
