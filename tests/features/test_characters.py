import pytest
import torch

from torchsmt.features.characters import CharacterLexicon
from torchsmt.features.contract import Edges
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


def test_the_values_are_the_expected_matches(both_forms):
    source, target = [["sehen"], ["sehen"], ["ja"]], [["abcd"], ["abx"], ["b"]]
    vocabularies = Vocabulary.of(source), Vocabulary.of(target)
    texts = vocabularies[0].encode(source), vocabularies[1].encode(target)
    learned = CharacterLexicon.learn(texts, vocabularies, Ragged.from_pairs([[(0, 0)]] * 3))
    feature = CharacterLexicon.from_bundle(learned.to_bundle())
    words = OpenVocabulary(vocabularies[1])
    columns = {
        "sentence": torch.tensor([0, 1, 1]),
        "source": Ragged.from_lists([[0], [0], [0]]),
        "target": Ragged.from_lists([[words.add("abcd")], [words.add("Abz")], []]),
        "links": Ragged.from_pairs([[(0, 0)], [(0, 0)], []]),
    }
    values = feature(Edges(columns, [Sentence(("sehen", "ja")), Sentence(("sehend",))], words))

    # The word counts an n-gram over 2 + 2 occurrences, and leaves half to its stem, over 2 + 1.
    once = 1 / 4 + 1 / 2 * 1 / 3
    short = 3 * 2 * once + 6 * once  # a, b and ab are in both words; c, d, bc, cd, abc, bcd in one
    b_in_full = 1 - 2 * once  # "ja" gives b too, but no n-gram is expected more than once
    assert values.tolist() == [
        pytest.approx([short + b_in_full, once, short, once, 4]),
        pytest.approx([2, 0, 2, 0, 3]),  # an unknown word has only its stem: 3 times 2 / 3
        [0] * 5,
    ]
