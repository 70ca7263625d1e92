import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsmt.corpus.orthography import Side, learn_pipeline
from torchsmt.corpus.segments import Document
from torchsmt.engine.drafts import copy_of
from torchsmt.engine.preparation import prepare_sentence
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reader import read_line
from torchsmt.text.tokenizer import Tokenizer
from torchsmt.text.vocabulary import UNKNOWN, Vocabulary
from torchsmt.text.writer import join_sentences, write_sentence, write_words

PIECES = [" ", " ", "Hund", "a", "3", ". ", ":", "<b>", "</b>", "<p>", "<br/>", "**", "„", "“", "'"]
PIECES += [
    "%s",
    "{x}",
    "€",
    "- ",
    "[",
    "](u)",
    "`",
    "狗",
    "。",
    "&nbsp;",
    r"\n",
    "\u0301",
    "\ufffc",
]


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
    learned = learn_pipeline(Document("", lines, ()), Side(language))
    pipeline = TextPipeline.from_bundle(learned.to_bundle())
    forms = (read_line(line, pipeline, whole=True).passages[0].forms for line in lines)
    assert [write_words(words, pipeline) for words in forms] == lines


def test_truecasing_lowers_only_common_words():
    lines = ["The dog saw the Bill.", "Bill paid Bill a bill."]
    pipeline = learn_pipeline(Document("", lines, ()), Side("en"))
    assert pipeline.truecaser.truecase(["The", "Bill", ".", "The"]) == ["the", "Bill", ".", "the"]
    assert pipeline.truecaser.truecase(["Bill"]) == ["Bill"]
    assert write_words(["iPhone", "."], pipeline) == "iPhone."


@pytest.mark.parametrize(
    "marked",
    [
        "Der Junge ist 12.| Eine Frau liest.",
        "Am 3. Mai liest Dr. Kurz.",
        "Er kam, z.B. mit J. Kurz... und ging.| Wer?!| „Eine Frau.“| 3 Hunde laufen.",
        "„Wo ist er?“, fragte sie.",
        "ein hund läuft.| eine frau liest.",
        "EIN HUND LÄUFT.| EINE FRAU LIEST.",
        "我有狗。|他走了！|好",
        "यह कुत्ता है।| वह गया।",
        "أين هو؟| هنا.",
        "Πού είναι;| Εδώ; ",
        "Er läuft; Eine Frau liest",
        "<td>Hund</td>|<td>Katze</td>",
    ],
)
def test_sentence_ends(marked):
    lines = ["Eine Frau und eine Katze.", "Der Weg ist kurz im Mai."]
    pipeline = learn_pipeline(Document("", lines, ()), Side("de"))
    found = ["".join(p.typed) for p in read_line(marked.replace("|", ""), pipeline).passages]
    assert found == re.sub("<.*?>| ", "", marked).split("|")


@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_a_copy_of_any_line_loses_no_mark_or_span(line):
    pipeline = TextPipeline(Tokenizer("de", letters=""))
    read = read_line(line, pipeline)
    texts = []
    for passage in read.passages:
        draft = copy_of(prepare_sentence(passage, (), (pipeline, pipeline)))
        texts.append(write_sentence(draft, passage, pipeline))
    written = join_sentences(texts, read.furniture, pipeline)
    kept = r"[^\s„“\"'.]"
    assert sorted(re.findall(kept, written)) == sorted(re.findall(kept, line))


def test_reserved_spellings_are_ordinary_words():
    vocabulary = Vocabulary.from_tensor(Vocabulary(["<s>", "<unk>", "a b"]).to_tensor())
    assert [vocabulary[word] for word in ("<s>", "<unk>", "a b", "</s>")] == [3, 4, 5, UNKNOWN]
