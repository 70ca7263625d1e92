import itertools
import random
from collections import Counter

import numpy as np
import pytest
import torch

from torchsmt.align.aligner import align
from torchsmt.align.links import alignment_error_rate, parse_links, read_links
from torchsmt.align.model1 import NULL, train_model1
from torchsmt.align.posteriors import JUMPS, hmm_posteriors, transitions
from torchsmt.align.settings import AlignSettings
from torchsmt.align.spelling import similarity, spellings
from torchsmt.align.symmetrize import symmetrize
from torchsmt.ops.ragged import Ragged
from torchsmt.text.reading import read_lines
from torchsmt.text.vocabulary import Vocabulary


def align_text(source, target):
    vocabularies = Vocabulary.of(source), Vocabulary.of(target)
    texts = vocabularies[0].encode(source), vocabularies[1].encode(target)
    return align(*texts, *vocabularies, AlignSettings())


@pytest.mark.parametrize(("size", "length"), [(1, 1), (3, 4), (10, 2)])
def test_forward_backward_equals_enumeration(size, length):
    rng, null = np.random.default_rng(size), 0.3
    emission, silent = rng.random((length, size), np.float32), rng.random(length, np.float32)
    table = transitions(rng.random((size + 2, JUMPS), np.float32), np.arange(size) + 2)
    assert table.sum(1) == pytest.approx(1)
    links, moves, total = np.zeros_like(emission), np.zeros_like(table), 0
    for path in itertools.product([None, *range(size)], repeat=length):
        last, weight, steps = size, 1.0, []
        for j, i in enumerate(path):
            weight *= (
                null * silent[j] if i is None else (1 - null) * table[last, i] * emission[j, i]
            )
            if i is not None:
                steps.append((j, last, i))
                last = i
        total += weight
        for j, origin, i in steps:
            links[j, i] += weight
            moves[origin, i] += weight
    posterior, expected = hmm_posteriors(emission, silent, table, null)
    assert posterior == pytest.approx(links / total, abs=1e-5)
    assert expected == pytest.approx(moves / total, abs=1e-5)


def test_model1_equals_textbook_em():
    given, other = [[3, 4], [3, 5], [6, 5, 5]], [[7, 8], [7, 9], [10, 9]]
    table = dict.fromkeys(itertools.product([NULL, 3, 4, 5, 6], range(7, 11)), 1.0)
    for _ in range(3):
        counts = Counter()
        for left, right in zip(given, other, strict=True):
            for word, cause in itertools.product(right, [NULL, *left]):
                counts[cause, word] += table[cause, word] / sum(
                    table[c, word] for c in [NULL, *left]
                )
        table = {
            (c, w): n / sum(counts[c, v] for v in range(7, 11)) for (c, w), n in counts.items()
        }
    model = train_model1(Ragged.from_lists(given), Ragged.from_lists(other), iterations=3, least=0)
    assert model(*torch.tensor(list(table)).T).tolist() == pytest.approx(list(table.values()))


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("intersection", "0-0"),
        ("grow-diag-final-and", "0-0 0-1 1-2 4-4"),
        ("grow-diag-final", "0-0 0-1 1-2 3-0 4-4"),
    ],
)
def test_symmetrization(method, expected):
    forward, backward = (
        Ragged.from_lists([[0, 0, -1, -1, 4]]),
        Ragged.from_lists([[0, 2, -1, 0, -1]]),
    )
    assert (
        list(map(tuple, symmetrize(forward, backward, method).tolist()[0]))
        == parse_links(expected)[0]
    )


def test_similarity_is_the_longest_common_subsequence():
    left, right = ["Président", "oh", "table", "on"], ["president", "oh", "tableau", "en"]
    shares = similarity(
        spellings(left),
        spellings(right),
        torch.tensor([0, 0, 1, 2, 3]),
        torch.tensor([0, 2, 1, 2, 3]),
    )
    assert shares.tolist() == pytest.approx([1, 0, 1, 5 / 7, 0])


def test_recovers_a_cipher_with_swapped_words():
    rng = random.Random(0)
    source = [rng.sample("abcdefghijkl", 4) for _ in range(200)]
    target = [[str(ord(s[i])) for i in (0, 2, 1, 3)] for s in source]
    assert align_text(source, target).tolist() == [[[0, 0], [1, 2], [2, 1], [3, 3]]] * 200


def test_error_rate():
    gold = [parse_links("1-1 2-2 2p3", first=1)]
    assert alignment_error_rate(
        Ragged.from_pairs([[(0, 0), (1, 2), (2, 2)]]), gold
    ) == pytest.approx(40)


def test_beats_giza_on_a_fifth_of_its_data(shared):
    folder = shared / "data/hansards-gold"
    sides = (
        [s.split() for s in read_lines(folder / f"corpus.{n}.gz")][:10_000] for n in ("en", "fr")
    )
    assert (
        alignment_error_rate(
            align_text(*sides), list(read_links(folder / "test.en-fr.gold", first=1))
        )
        < 12.8
    )
