import math
import random

import pytest
import torch

from tests.toy import write
from torchsmt import InputError
from torchsmt.lm.arpa import read_arpa, write_arpa
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.ragged import Ragged
from torchsmt.text.reading import read_lines
from torchsmt.text.vocabulary import BOS, Vocabulary

WORDS = ["a", "b", "c", "<s>", "<unk>", "|||", "x y", "&lt;"]

# No <unk>, -99 for <s>, missing back-offs, a padded header, and a trigram without its context.
ARPA = [
    "made by a toolkit",
    "",
    "\\data\\",
    "ngram  1=     4",
    "ngram  2=     2",
    "ngram  3=     2",
    "",
    "\\1-grams:",
    "-99\t<s>\t-0.5",
    "-1\t</s>",
    "-0.7\ta\t-0.3",
    "-0.9\tb\t-0.2",
    "",
    "\\2-grams:",
    "-0.4\t<s> a\t-0.1",
    "-0.6\ta b",
    "",
    "\\3-grams:",
    "-0.05\t<s> a a",
    "-0.15\tb a b",
    "\\end\\",
]


def toy_model(order, min_count=1, size=60):
    rng = random.Random(order)
    text = [rng.choices(WORDS, range(8, 0, -1), k=rng.randrange(7)) for _ in range(size)]
    vocabulary = Vocabulary(WORDS)
    settings = LanguageModelSettings(order, min_count)
    return estimate(vocabulary.encode(text), len(vocabulary), settings), vocabulary, text


def listing(model, vocabulary):
    words, score, backoff = model.list_ngrams()
    values = zip(score.tolist(), backoff.nan_to_num().tolist(), strict=True)
    return dict(zip(map(tuple, vocabulary.decode(words)), values, strict=True))


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize(
    ("order", "min_count", "size"), [(1, 1, 60), (3, 1, 60), (4, 2, 60), (12, 1, 2)]
)
def test_every_context_sums_to_one(order, min_count, size):
    model, vocabulary, _ = toy_model(order, min_count, size)
    words = [[word] for word in range(len(vocabulary)) if word != BOS]
    states = torch.arange(len(model.automaton.backoff_score))
    scores = model(states.repeat_interleave(len(words)), Ragged.from_lists(words * len(states)))[0]
    assert scores.view(len(states), -1).exp().sum(1).tolist() == pytest.approx(
        [1] * len(states), abs=1e-5
    )


def test_too_little_data_falls_back_with_a_notice(caplog):
    toy_model(3, size=2)
    assert "Too little data to estimate discounts" in caplog.text


@pytest.mark.parametrize("order", [1, 4])
def test_arpa_round_trip_keeps_reserved_spellings(tmp_path, order):
    model, vocabulary, text = toy_model(order)
    write_arpa(tmp_path / "lm.gz", model, vocabulary)
    again, words = read_arpa(tmp_path / "lm.gz")
    text.append(["never", "seen"])
    expected = model.score_sentences(vocabulary.encode(text))
    assert torch.allclose(again.score_sentences(words.encode(text)), expected, atol=1e-4)
    assert [
        sum(row) for row in model.score_words(vocabulary.encode(text)).tolist()
    ] == pytest.approx(expected.tolist(), abs=1e-4)


@pytest.mark.usefixtures("both_forms")
def test_arpa_dialects_back_off_by_the_definition(tmp_path):
    model, vocabulary = read_arpa(write(tmp_path / "lm", ARPA))
    scores = model.score_words(vocabulary.encode([["a", "a", "b"], ["b", "a", "b"], ["a", "z"]]))
    expected = [-0.4, -0.05, -0.6, -1.2, -1.4, -0.9, -0.15, -1.2, -0.4, -100.4, -1]
    assert (scores.values / math.log(10)).tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\end\\", "", "cut short"),
        ("-0.6\ta b", "", "declares 2 2-grams but lists 1"),
        ("-0.6\ta b", "-0.6\ta", "line 16: expected a log probability"),
        ("-0.6\ta b", "nan\ta b", "line 16: expected a log probability"),
        ("-0.6\ta b", "-0.6\ta q", "line 16: the word 'q'"),
        ("\\data\\", "", "not an ARPA file"),
    ],
)
def test_damaged_arpa(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_arpa(write(tmp_path / "lm", [new if line == old else line for line in ARPA]))


def test_agrees_with_kenlm(shared):
    train, test = (
        [s.split() for s in read_lines(shared / f"data/multi30k/{n}.en.gz")]
        for n in ("train", "test")
    )
    vocabulary = Vocabulary.of(train)
    model = estimate(vocabulary.encode(train), len(vocabulary), LanguageModelSettings(order=5))
    ours, theirs = (
        listing(model, vocabulary),
        listing(*read_arpa(shared / "moses-reference/lm.arpa.gz")),
    )
    assert ours.keys() == theirs.keys()
    assert (
        torch.tensor([ours[k] for k in theirs]) - torch.tensor(list(theirs.values()))
    ).abs().max() < 1e-4
    assert round(math.exp(-model.score_words(vocabulary.encode(test)).values.mean()), 2) == 35.80
