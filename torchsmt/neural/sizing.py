"""How large a network a corpus gets, how it is regularised, and how long it will take."""

import math
import time
from dataclasses import replace

import torch

from torchsmt.neural.settings import NeuralSettings

_WIDTHS = (0, 64), (5000, 128), (150_000, 192), (2_000_000, 256)  # from so many words on
_BATCH_SIZES = 126, 252, 504, 1008, 2016  # which have many divisors
_LEAST_BATCHES = 25  # in an epoch
_PIECES_PER_WORD = 1.3
_EFFICIENCY = 0.45  # of training, against a large matrix product
_SECOND_THREAD = 0.8  # the power of the number of threads by which they speed training up


def resolved(settings: NeuralSettings, words: int) -> NeuralSettings:
    """Return the settings with those filled in that follow the corpus, of so many words a side."""
    epochs = min(settings.epochs, math.ceil(settings.words / words))
    width = settings.width or max(width for least, width in _WIDTHS if words >= least)
    fitting = [size for size in _BATCH_SIZES if size * _LEAST_BATCHES <= words]
    return replace(
        settings,
        epochs=epochs,
        pieces=settings.pieces or min(max(words // 75, 1000), 8000),
        width=8 * math.ceil(width / 8),
        dropout=settings.dropout
        if settings.dropout >= 0
        else round(min(0.07 + epochs / 130, 0.3), 2),
        batch_pieces=settings.batch_pieces or max(fitting, default=_BATCH_SIZES[0]),
    )


def training_dtype(settings: NeuralSettings, device: torch.device) -> torch.dtype:
    """Return bfloat16 on a CPU that multiplies in it, which is then twice as fast."""
    if settings.precision != "auto":
        return torch.bfloat16 if settings.precision == "bfloat16" else torch.float32
    is_native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if device.type == "cpu" and is_native else torch.float32


def expected_seconds(settings: NeuralSettings, words: int, threads: int) -> float:
    """Return how long training takes on this CPU, from the time of a few matrix products."""
    settings = resolved(settings, words)
    width = settings.width
    layers = f"{settings.encoder},{settings.decoder}".count(",") + 1
    weights = width * (5 * layers * width + settings.pieces)
    passes = settings.epochs * (1 + settings.reverse + 0.7 * settings.right_to_left)
    operations = 6 * weights * passes * _PIECES_PER_WORD * words
    speed = _operations_per_second(training_dtype(settings, torch.device("cpu")))
    speedup: float = (threads / torch.get_num_threads()) ** _SECOND_THREAD
    return operations / (_EFFICIENCY * speed * speedup)


def _operations_per_second(dtype: torch.dtype) -> float:
    size = 512
    matrix = torch.ones(size, size, dtype=dtype, device="cpu")
    seconds = []
    for _ in range(6):
        start = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - start)
    return 2 * size**3 / min(seconds)
