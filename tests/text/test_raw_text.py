"""Text as people write it, through every system of the shipped model. It is model-written."""

import random
import re
from xml.etree import ElementTree

import pytest

import torchsmt
from tests.toy import write
from torchsmt.systems.registry import SYSTEMS

PLAIN = "Ein Hund läuft über die Wiese."
SHORT = "Ein Hund läuft."
NARROW = {"search": {"graphs": 3, "generator": {"beam": 10, "candidates": 30}}}


@pytest.fixture(scope="module")
def model():
    settings = {"dgraph": NARROW, "grammatical": NARROW, "combined.search.nbest": 5}
    return torchsmt.load("de-en", settings)


@pytest.fixture(params=[name for name in SYSTEMS if name != "neural"])
def translate(model, request):
    return lambda *lines: model.translate(lines, system=request.param)


def test_the_pattern_of_case_returns(translate):
    plain, upper, title, lower, short, stressed = translate(
        PLAIN, PLAIN.upper(), PLAIN.title(), PLAIN.lower(), SHORT, "Ein HUND läuft."
    )
    assert (upper, title, lower) == (plain.upper(), plain.title(), plain.lower())
    assert stressed == short.replace("dog", "DOG") != short


def test_sentences_are_translated_one_by_one(translate):
    sentences = ["Eine Frau liest ein Buch.", "Zwei Kinder spielen im Park.", "Der Junge ist 12."]
    *plain, paragraph, with_number = translate(
        *sentences, " ".join(sentences[:2]), " ".join(sentences[::-2])
    )
    assert (paragraph, with_number) == (" ".join(plain[:2]), " ".join(plain[::-2]))


def test_a_placeholder_comes_out_once_and_spaced_as_a_word(translate):
    spans = ["%s", "%1$s", "%(count)d", "{0}", "{Hund}", "%{site}", "${x}", "[X7X]", r"\n"]
    spans += ["`Hund läuft`", "<code>Hund</code>", "hund@example.org", "http://example.org/?a=1"]
    outputs = translate(*(f"Ein Mann mit {span} läuft." for span in spans))
    for span, output in zip(spans, outputs, strict=True):
        assert output.count(span) == 1
        output = output.replace("50%", "50 %")  # the corpus's English has no space there
        assert re.search(rf"(^| ){re.escape(span)}[ .]", output)
        assert not re.search("Hund|dog", output.replace(span, ""))


def test_tags_go_around_the_translation_of_their_words(translate):
    plain, whole, link, bold, broken, crossing = translate(
        SHORT,
        f"<b>{SHORT}</b>",
        'Ein <a href="hund.html">Hund</a> läuft.',
        "Ein **Hund** läuft.",
        "Ein Hund<br />läuft.",
        "Ein <b>Hund läuft. Ein Hund</b> läuft.",
    )
    assert whole == f"<b>{plain}</b>"
    assert link == plain.replace("dog", '<a href="hund.html">dog</a>')
    assert bold == plain.replace("dog", "**dog**")
    assert broken.replace("<br />", " ") == plain
    assert re.search("dog( is)?<br />", broken)
    assert crossing == f"{plain.replace('dog', '<b>dog')} {plain.replace('dog', 'dog</b>')}"


def test_furniture_stays_around_the_plain_translation(translate):
    shapes = ["• {}", "- {}", "– {}", "1. {}", "a) {}", "  {} ", "\t{}", "<li>2) {}</li>"]
    plain, *outputs = translate(SHORT, *(shape.format(SHORT) for shape in shapes))
    assert outputs == [shape.format(plain) for shape in shapes]


def test_numbers_and_their_signs_stay_as_typed(translate):
    spans = ["10–15 km", "20 $", "€20", "20 °C", "Ca2+", "+49 (0)30 1234-567", "50 %", "2"]
    lines = [f"Ein Mann läuft {span} für eine Frau." for span in spans]
    for span, output in zip(spans, translate(*lines), strict=True):
        output = output.replace("50%", "50 %")  # the corpus's English has no space there
        assert re.search(rf"(^| ){re.escape(span)}[ .]", output)
        assert not re.search(r"\d", output.replace(span, ""))
    assert translate("0", "6", "30", "Hund:") == ["0", "6", "30", "Dog:"]
    assert "der" not in translate("50 % der Männer laufen.")[0]


def test_an_ampersand_is_written_as_the_source_has_it(model):
    lines = ["Ein Mann & eine Frau", "Ein Mann &amp; eine Frau"]
    assert model.translate(lines) == ["A man & a woman", "A man &amp; a woman"]


def test_typographic_variants_give_the_plain_translation(translate):
    plain = "Ein Mann im T-Shirt fischt auf der Wiese."
    variants = [plain.replace("Wiese", f"Wie{mark}se") for mark in "\u00ad\u200b\u200e"]
    variants += [plain.replace("-", "\u2011"), plain.replace("fi", "\ufb01")]
    assert len(set(translate(plain, *variants))) == 1


def test_quotations_get_the_targets_marks(translate):
    quoted = [f"Ein Schild mit {marks[0]}Hund{marks[1]} darauf." for marks in ("»«", "“”", "‚‘")]
    speech = "Ein Mann sagt: „Der Hund ist groß."
    *signs, closed, unclosed = translate(*quoted, f"{speech}“", speech)
    assert all(re.fullmatch(r'[\w ]+ "dog"[\w ]*\.', output) for output in signs[:2])
    assert re.fullmatch(r"""[\w ]+ (["'])[Dd]og\1[\w ]*\.""", signs[2])  # single marks may stay so
    for output in closed, unclosed:
        assert re.fullmatch(r'A man [\w ,:]+ "[A-Z][\w ]+\."', output)
        assert "Der" not in output


def random_line(rng):
    words = rng.choice([PLAIN, "Zwei Kinder spielen mit einem Ball. Eine Frau liest."]).split()
    spans = rng.sample(
        ["%s", "%d", "%(n)s", "{0}", "{name}", "${x}", "17", "€5"], rng.randint(0, 3)
    )
    for span in spans:
        words.insert(rng.randrange(1, len(words)), span)

    def tagged(words, depth):
        if not words or depth == 3 or rng.random() < 0.2:
            return " ".join(words)
        start = rng.randrange(len(words))
        end = rng.randint(start + 1, len(words))
        name = f"t{rng.randrange(10**6)}"
        inner = f"<{name}>{tagged(words[start:end], depth + 1)}</{name}>" + rng.choice(
            ["", "<br/>"]
        )
        parts = tagged(words[:start], depth + 1), inner, tagged(words[end:], depth + 1)
        return " ".join(filter(None, parts))

    return tagged(words, 0), spans


def parents(line):
    root = ElementTree.fromstring(f"<line>{line}</line>")
    return sorted((c.tag, p.tag) for p in root.iter() for c in p if c.tag != "br")


def test_any_mixture_keeps_its_spans_and_its_nesting(translate):
    rng = random.Random(0)
    lines, spans = zip(*(random_line(rng) for _ in range(25)), strict=True)
    for line, own, output in zip(lines, spans, translate(*lines), strict=True):
        text = re.sub("<.*?>", " ", output)
        assert [text.count(span) for span in own] == [1] * len(own), output
        assert re.findall("%[sd]", output) == re.findall("%[sd]", line)
        assert parents(output) == parents(line), output
        assert output.count("<br/>") == line.count("<br/>")


def test_lists_links_and_explanations_hold_over_a_line(model):
    sentences = ["Ein Hund läuft.", "Eine Frau liest mit %s."]
    first, second, both = model.nbest([*sentences, f"• {' '.join(sentences)}"], 6)
    sums = sorted((a.score + b.score for a in first for b in second), reverse=True)
    assert [h.score for h in both] == pytest.approx(sums[:6])
    weights = model.system().scorer.named_weights()
    for h in both:
        assert h.score == pytest.approx(
            sum(weights[n] * v for n, v in h.features.items()), abs=1e-4
        )
        linked = {(h.source_tokens[i], h.tokens[j]) for i, j in h.links}
        assert {("Hund", "dog"), ("%s", "%s")} <= linked
        assert sorted(j for step in h.derivation for j in step.target) == list(range(len(h.tokens)))
    page = torchsmt.explain(model, " ".join(sentences), n=2).html
    assert page.count("<section>") == 2


def test_the_limit_holds_for_a_sentence(model):
    assert model.translate([" ".join([SHORT] * 600)])[0].count("dog") == 600
    deep = "<b>" * 3000 + "Ein Hund" + "</b>" * 3000 + " läuft" + "<i>" * 3000
    assert model.translate([deep])[0].startswith("<b>" * 3000 + "A dog" + "</b>" * 3000)


def test_the_glossary_sees_through_case_and_tags(model):
    lines = ["EIN HUND LÄUFT.", "ein hund läuft.", "Ein <b>Hund</b> läuft."]
    outputs = model.translate(lines, glossary={"Hund": "eDog"})
    assert [re.search(r"\S*eDog\S*", o)[0] for o in outputs] == ["eDog", "eDog", "<b>eDog</b>"]


def test_the_user_can_protect_more_or_nothing(run, tmp_path):
    command = "translate", "--model=de-en", "--input", write(tmp_path / "in", ["Ein {Hund} läuft."])
    assert "{Hund}" in run(*command)
    assert "dog" in run(*command, "--no-protect")
    assert "läuft" in run(*command, "--protect", r"l\w+")
    assert "not a regular expression" in run(*command, "--protect", "(", status=1)
    assert "läuft" in run(*command, "--pretokenized")


def test_a_line_from_a_file_object_loses_its_line_end(model):
    assert model.translate([f"{SHORT}\r\n", " \n"]) == [*model.translate([SHORT]), ""]


@pytest.mark.parametrize(
    "shape",
    [
        "({})",
        "- {0} - {0}",
        "-{}",
        "♪ {} ♪",
        "{0}[1] {0}",
        "{0}<br>{0}",
        r"{0}\n{0}",
        r"{{\an8}}{}",
    ],
)
def test_signs_around_sentences_stay_around_them(model, shape):
    plain, output = model.translate([SHORT, shape.format(SHORT)])
    assert output == shape.format(plain)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("Hund: %s", "Dog: %s"),
        ("MANN: Ein Hund läuft.", "MAN: A dog is running."),
        ("Ein Hund<sup>1</sup> läuft.", "A dog<sup>1</sup> is running."),
        ("Ein __kleiner__ Hu&shy;nd", "A __small__ dog"),
        ("Ein Hund\\nEine Frau", "A dog\\nA woman"),
        ("Ein Hund \u0600%s", None),
    ],
)
def test_labels_notes_and_breaks(model, line, expected):
    (output,) = model.translate([line])
    assert output == expected if expected else "%s" in output


def test_more_placeholders_and_the_signs_between_them(model):
    spans = ["%d:%02d", "%s@%s", "%s.txt", "%1", "%lf", "%name%", "%Y-%m-%d", "${user.name()}"]
    outputs = model.translate(f"Ein Hund mit {span} läuft." for span in spans)
    assert [f" {span} " in output for span, output in zip(spans, outputs, strict=True)] == [
        True
    ] * 8
    assert re.findall(r"\d+", model.translate(["Ein Mann mit Nr. 5 läuft."])[0]) == ["5"]


def test_a_term_keeps_all_its_tokens(model):
    assert "Day" not in model.translate(["im Mai"], glossary={"1. Mai": "May Day"})[0]
    assert model.translate(["Ein „Hund“."], glossary={"„Hund“": '"pup"'})[0].count('"') == 2
