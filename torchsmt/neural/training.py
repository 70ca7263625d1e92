"""Trains the network, an epoch at a time. A run that was stopped goes on after its last epoch."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import torch

from torchsmt.align.links import Linked
from torchsmt.errors import InputError
from torchsmt.jobs.memory import keeping_memory
from torchsmt.neural.beam import beam_search
from torchsmt.neural.examples import Batch, Cuts, batches_of, in_pieces, turned
from torchsmt.neural.lexicon import lexical_table
from torchsmt.neural.loss import batch_loss
from torchsmt.neural.network import Network, Shape, Task
from torchsmt.neural.optimizer import Optimizer
from torchsmt.neural.pieces import Pieces
from torchsmt.neural.settings import NeuralSettings
from torchsmt.neural.sizing import training_dtype
from torchsmt.ops.ragged import Ragged, length_batches
from torchsmt.progress import log, progress
from torchsmt.storage.files import Bundle, make_folder
from torchsmt.text.vocabulary import Vocabulary

_WARM_UP = 0.02  # of the run
_LAST_RATE = 0.1  # of the highest
_AVERAGED = 0.05  # the share of the run that the running average of the weights looks back on
_AVERAGE_EVERY = 4  # steps
_BACK_TRANSLATION_START = 0.4  # of the run; by then the reverse direction is good enough
_BACK_TRANSLATION_BATCH = 4000  # pieces


@dataclass(frozen=True)
class Material:
    """What the network learns from, as word ids."""

    corpus: Linked
    vocabularies: tuple[Vocabulary, Vocabulary]
    monolingual: Ragged | None = None  # more target text


class Trainer:
    """`settings` are resolved. The caller sets the number of threads, and allows gradients."""

    def __init__(self, material: Material, settings: NeuralSettings, device: torch.device) -> None:
        torch.manual_seed(settings.seed)
        self.material = material
        self.settings = settings
        pieces = Pieces.learn(_word_counts(material), settings.pieces)
        source_cuts, target_cuts = (Cuts.of(words, pieces) for words in material.vocabularies)
        self.cuts = source_cuts, target_cuts
        self.network = _new_network(pieces, in_pieces(material.corpus, self.cuts), settings)
        self.optimizer = Optimizer(self.network.to(device), settings)
        self.network.to(training_dtype(settings, device))
        self.epoch = 0  # of which so many are done
        self.step = 0

    def run(self, checkpoint: Path | None) -> Network:
        """Return the network with its averaged weights, on the CPU."""
        if checkpoint and checkpoint.exists():
            self._resume(checkpoint)
        while self.epoch < self.settings.epochs:
            start = time.perf_counter()
            with keeping_memory():
                loss = self._train_epoch()
            self.epoch += 1
            if checkpoint:
                self._save(checkpoint)
            minutes = (time.perf_counter() - start) * (self.settings.epochs - self.epoch) / 60
            message = "network: epoch %d of %d, loss %.3f, %.0f minutes to go"
            log.info(message, self.epoch, self.settings.epochs, loss, minutes)
        self.network.dropout.stop()
        self.network.zero_grad()
        self.network.float()
        self.optimizer.write(averaged=True)
        return self.network.eval().cpu()

    def _train_epoch(self) -> float:
        """Return the mean loss of a piece."""
        settings = self.settings
        torch.manual_seed(settings.seed * 1_000_003 + self.epoch)
        batches = self._batches()
        self.network.dropout.draw(settings.dropout, self.network.embedding)
        total = torch.zeros((), device=self.network.embedding.device)
        for number, batch in enumerate(progress(batches, f"epoch {self.epoch + 1}"), 1):
            self.network.zero_grad()
            loss = batch_loss(self.network, batch, settings)
            (loss / settings.batch_pieces).backward()
            total += loss.detach()

            self.step += 1
            done = (self.epoch + number / len(batches)) / settings.epochs
            self.optimizer.step(self.step, settings.learning_rate * _schedule(done))
            if self.step % _AVERAGE_EVERY == 0 or done == 1:
                share = _AVERAGE_EVERY / (_AVERAGED * settings.epochs * len(batches))
                self.optimizer.average(min(share, 1))
        self.network.dropout.stop()
        if not math.isfinite(total):
            raise InputError("The network's training diverged. Lower network.learning_rate.")
        return float(total) / sum(len(batch.pairs.target.values) for batch in batches)

    def _batches(self) -> list[Batch]:
        settings = self.settings
        size = settings.batch_pieces
        corpus = in_pieces(self.material.corpus, self.cuts, settings.recut, with_terms=True)
        rows = torch.randperm(len(corpus.links))
        batches = list(batches_of(corpus, rows, size, is_reverse=False))
        rows = rows[: round(settings.reverse * len(rows))]
        batches += batches_of(turned(corpus), rows, size, is_reverse=True)
        may_back_translate = self.epoch >= _BACK_TRANSLATION_START * settings.epochs
        if self.material.monolingual and len(rows) and may_back_translate:
            made = self._back_translated(self.material.monolingual, len(rows))
            batches += batches_of(made, torch.arange(len(made.links)), size, is_reverse=False)
        return [batches[place] for place in torch.randperm(len(batches)).tolist()]

    def _back_translated(self, text: Ragged, count: int) -> Linked:
        """Return some sentences of the text, with the sources that the network now gives them."""
        target = self.cuts[1].table.join(text.select(torch.randperm(len(text))[:count]))
        device = self.network.embedding.device
        sources = []
        order = []
        for rows in length_batches(target.lengths.tolist(), _BACK_TRANSLATION_BATCH):
            batch = target.select(torch.tensor(rows, dtype=torch.long)).to(device)
            sources.append(beam_search(self.network, batch, 1, Task.REVERSE).pieces.to("cpu"))
            order += rows
        no_links = Ragged.from_pairs([] for _ in order)
        return Linked(Ragged.cat(sources), target.select(torch.tensor(order)), no_links)

    def _save(self, checkpoint: Path) -> None:
        tensors = {name: tensor.cpu() for name, tensor in self.optimizer.state().items()}
        make_folder(checkpoint.parent)
        Bundle(tensors, {"epoch": self.epoch, "step": self.step}).save(checkpoint)

    def _resume(self, checkpoint: Path) -> None:
        try:
            saved = Bundle.load(checkpoint)
        except InputError as error:
            log.warning("%s Training the network from the start.", error)
            return
        for name, tensor in self.optimizer.state().items():
            tensor.copy_(saved[name])
        self.optimizer.write(averaged=False)
        self.epoch = saved["epoch"]
        self.step = saved["step"]
        log.info("network: going on after epoch %d", self.epoch)


def _schedule(done: float) -> float:
    """Return the share of the highest learning rate, when this share of the run is done."""
    return min(done / _WARM_UP, 1, _LAST_RATE + 1.3 * (1 - done))


def _word_counts(material: Material) -> Counter[str]:
    counts: Counter[str] = Counter()
    sides = material.corpus.source, material.corpus.target
    for text, vocabulary in zip(sides, material.vocabularies, strict=True):
        counts.update(dict(zip(vocabulary.words, text.values.bincount().tolist(), strict=False)))
    return +counts


def _new_network(pieces: Pieces, corpus: Linked, settings: NeuralSettings) -> Network:
    """Return a network that has only its lexical table."""
    shape = Shape(settings.width, settings.encoder, settings.decoder, settings.lexicon + 1)
    network = Network(pieces, shape)
    for direction, pairs in enumerate([corpus, turned(corpus)]):
        table = lexical_table(pairs, len(pieces), shape.translations)
        network.translations[direction], network.strengths[direction] = table
    return network
