import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsmt.corpus.orthography import learn_pipeline
from torchsmt.corpus.segments import Document
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.tokenizer import Tokenizer
from torchsmt.text.vocabulary import UNKNOWN, Vocabulary


@pytest.mark.parametrize(
    ("language", "text", "tokens"),
    [
        (
            "en",
            "Mr. Lee's dog doesn't (ever) say \"no\".",
            "Mr. Lee 's dog does n't ( ever ) say \" no \" .",
        ),
        ("fr", "L'homme qu'il voit aujourd'hui…", "L' homme qu' il voit aujourd'hui …"),
        ("de", "Am 3. Mai, z.B. im T-Shirt.", "Am 3. Mai , z.B. im T-Shirt ."),
        ("", "At 3:30, -5.5 or 1,000.50!", "At 3:30 , -5.5 or 1,000.50 !"),
        (
            "",
            "(https://example.org/a?b=c&d), a.b@example.org.",
            "( https://example.org/a?b=c&d ) , a.b@example.org .",
        ),
        ("", "<s> </s> <unk> &amp; ||| | # _ C++ #tag", "<s> </s> <unk> &amp; ||| | # _ C++ #tag"),
        ("", "ok👩‍👩‍👧🇩🇪", "ok 👩‍👩‍👧 🇩🇪"),
        ("", "(https://example.org/Bank_(Möbel)).", "( https://example.org/Bank_(Möbel) ) ."),
        (
            "",
            "example.org/a?b=c, /usr/bin ~/.rc -5°C.",
            "example.org/a?b=c , /usr/bin ~/.rc -5°C .",
        ),
        ("hi", "क्षत्रिय हिन्दी।", "क्षत्रिय हिन्दी ।"),
        ("", "தமிழ் مَرْحَبًا، می‌خواهم", "தமிழ் مَرْحَبًا ، می‌خواهم"),
        ("ja", "私はDVDを見た。", "私 は DVD を 見 た 。"),
        ("th", "ที่นี่", "ที่ นี่"),
        ("", "a\u00a0b\tc\u200bd", "a b c d"),
    ],
)
def test_tokens(language, text, tokens):
    assert Tokenizer.for_language(language)(text) == tokens.split(" ")


@given(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\u200b")))
def test_no_character_is_lost(text):
    assert "".join(Tokenizer("en")(text)) == "".join(text.split())


@pytest.mark.parametrize(
    ("language", "lines"),
    [
        (
            "en",
            [
                "The man said, \"it's the dogs' food\" (twice).",
                "Paris isn't in the U.S. at all; 5% is $3.",
            ],
        ),
        ("fr", ["Il dit : « l'eau est là ! »", "Et il part ?"]),
        ("de", ["Er ruft „Hallo“ und geht.", "Dann geht er."]),
        ("zh", ["我有3个苹果。", "你好，世界！"]),
    ],
)
def test_a_learned_pipeline_restores_its_text(language, lines):
    learned = learn_pipeline(Document("", lines, ()), language, pretokenized=False)
    pipeline = TextPipeline.from_bundle(learned.to_bundle())
    restored = [pipeline.join(pipeline.fold_case(pipeline.split(line))) for line in lines]
    assert [line.replace(" 3 ", "3") for line in restored] == lines


def test_truecasing_lowers_only_common_words():
    pipeline = learn_pipeline(
        Document("", ["The dog saw the Bill.", "Bill paid Bill a bill."], ()), "en", False
    )
    assert pipeline.fold_case(["The", "Bill", ".", "The"]) == ["the", "Bill", ".", "the"]
    assert pipeline.fold_case(["Bill"]) == ["Bill"]
    assert pipeline.join(["iPhone", "."]) == "iPhone."
    assert pipeline.join(["zzz", "."], verbatim={0}) == "zzz."


def test_reserved_spellings_are_ordinary_words():
    vocabulary = Vocabulary.from_tensor(Vocabulary(["<s>", "<unk>", "a b"]).to_tensor())
    assert [vocabulary[word] for word in ("<s>", "<unk>", "a b", "</s>")] == [3, 4, 5, UNKNOWN]
