"""What training learns about how a language is written."""

import json
import os
import re
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import polib
import pytest

import torchsmt
from tests.toy import MANUALS_CODE, lines_of, write
from torchsmt.corpus.orthography import Side, learn_pipeline
from torchsmt.corpus.segments import Document, tokens_of
from torchsmt.text.reading import read_lines

UNTUNED = {"tune.tuner": "none"}


def train(folder, pairs, **settings):
    corpus = write(folder / "corpus.tsv", map("\t".join, pairs))
    return torchsmt.train(corpus=corpus, out=folder / "model", settings=UNTUNED | settings)


@pytest.mark.parametrize("language", ["ca", "de", "el", "en", "fr", "km", "quc", "tr", "zh"])
def test_every_target_comes_back_exactly(shared, tmp_path, language):
    corpus = shared / "cases" / f"spelling-{language}.tsv"
    pairs = dict(line.split("\t") for line in lines_of(corpus)[1:])
    model = torchsmt.train(corpus=corpus, out=tmp_path)
    assert model.translate(pairs) == list(pairs.values())
    if language == "el":
        assert model.translate([" ".join(pairs)]) == [" ".join(pairs.values())]


def test_a_curly_apostrophe_is_a_plain_one(shared, tmp_path):
    model = torchsmt.train(corpus=shared / "cases" / "apostrophe.tsv", out=tmp_path)
    assert model.translate(["I don’t see the dog."]) == ["Ich sehe den Hund nicht."]


def test_the_letters_of_wixarika_are_learned(shared):
    lines = list(read_lines(shared / "data" / "wixarika" / "train.hch.gz"))[:2000]
    pipeline = learn_pipeline(Document("", lines, ()), Side("hch"))
    assert tokens_of('m+k+ \'aix+, "+a"', pipeline) == ["m+k+", "'aix+", ",", '"', "+a", '"']


@pytest.mark.parametrize(
    ("side", "text", "tokens"),
    [
        (Side("moh"), "Kanien'kehá:ka, ken", "Kanien'kehá:ka , ken"),
        (Side("moh", letters=":"), "kí: ken", "kí: ken"),
        (Side("fra"), "l'eau d' ici", "l' eau d' ici"),
        (Side("eng"), "Mr. Lee doesn't", "Mr. Lee does n't"),
        (Side("GER-at"), "am 3. Mai", "am 3. Mai"),
    ],
)
def test_letters_and_language_codes(side, text, tokens):
    assert tokens_of(text, learn_pipeline(Document("", ["a"], ()), side)) == tokens.split()


def test_tags_and_entities_in_training_text_change_nothing(toy_files, tmp_path):
    plain = [[*lines_of(toy_files / f"dev.{side}"), "A & B."] for side in ("src", "tgt")]
    tagged = [
        [f"<p>{line}</p>".replace("kano", "<b>kano</b>").replace("&", "&amp;") for line in side]
        for side in plain
    ]
    files = []
    for name, sides in ("plain", plain), ("tagged", tagged):
        (folder := tmp_path / name).mkdir()
        train(folder, zip(*sides, strict=True))
        files.append(json.loads((folder / "model" / "manifest.json").read_text())["files"])
    assert files[0] == files[1]


def test_placeholders_teach_whatever_their_names_and_cannot_be_invented(tmp_path):
    pairs = [("Delete %(name)s?", "%(name)s löschen?"), ("Open {file}?", "{file} öffnen?")]
    pairs += [("Delete it?", "Es löschen?"), ("Open it?", "Es öffnen?"), ("Stop", "Halt %s 7")]
    model = train(tmp_path, pairs * 3)
    assert model.translate(["Delete ${x}?", "Stop"])[0] == "${x} löschen?"
    (best,), *_ = model.nbest(["Stop"], 1)
    assert "{0}" not in best.text and "%s" not in best.text
    assert "left out {0}, which the source lacks" in best.notes


def test_decimal_marks_follow_the_target_where_the_corpus_shows_how(tmp_path):
    pairs = [("it is 2.5 or 1,000", "es ist 2,5 oder 1.000"), ("it is", "es ist"), ("or", "oder")]
    lines = ["it is 12,345.75", "€3.5", "it is 1.2.3", "it is 15:30"]
    expected = ["es ist 12.345,75", "€3,5", "es ist 1.2.3", "es ist 15:30"]
    assert train(tmp_path, pairs * 3).translate(lines) == expected
    assert train(tmp_path, pairs[1:] * 3).translate(lines[:1]) == ["es ist 12,345.75"]


@pytest.mark.parametrize(
    ("language", "target", "capitals"),
    [("tr", "İyi ışık", "İYİ IŞIK"), ("el", "Καλό φως", "ΚΑΛΟ ΦΩΣ"), ("de", "Weiß da", "WEISS DA")],
)
def test_capitals_follow_the_language_both_ways(tmp_path, language, target, capitals):
    pairs = [("Good light", target), ("So good light", f"Ve {target.split()[1]}")] * 3
    assert train(tmp_path, pairs, target_lang=language).translate(["GOOD LIGHT"]) == [capitals]
    back = train(tmp_path, [pair[::-1] for pair in pairs], source_lang=language)
    assert back.translate([capitals]) == ["GOOD LIGHT"]


def test_a_script_of_capitals_is_not_taken_for_shouting(tmp_path):
    assert train(tmp_path, [("ᎩᏟ ᎠᏓ", "A dog runs")] * 3).translate(["ᎩᏟ ᎠᏓ"]) == ["A dog runs"]


def test_the_manuals_text_step(run, toy_files, tmp_path):
    step = f"{write(tmp_path / 'mine.py', MANUALS_CODE)}:Endings"
    sides = f"--source={toy_files}/train.src", f"--target={toy_files}/train.tgt"
    steps = (f"--set=text.{side}_steps={step}" for side in ("source", "target"))
    run("train", *sides, *steps, "--set=tune.rounds=1", "--threads=1", "--out", tmp_path / "m")
    model = torchsmt.load(tmp_path / "m", code=[step])
    assert any(word.startswith("+") for word in model.system().target_vocabulary)
    line = "La besta na la <b>tulo</b> sekvu."
    (best,), *_ = model.nbest([line], 1, glossary={"besta": "mare"})
    assert re.fullmatch(r"The mare follows (one of )?the <b>bird</b>\.", best.text)
    assert model.translate(["Zorkvidu"]) == ["Zorkvidu"]
    assert ("sekvu", "follows") in {(best.source_tokens[i], best.tokens[j]) for i, j in best.links}
    assert sorted(i for step in best.derivation for i in step.source) == list(range(7))
    assert "follows" in torchsmt.explain(model, line).html
    with pytest.raises(torchsmt.InputError, match=r"--code mine\.py:Endings"):
        torchsmt.load(tmp_path / "m").translate([line])


def django_messages(language):
    root = Path(find_spec("django").origin).parent
    files = sorted(root.glob(f"**/locale/{language}/LC_MESSAGES/django.po"))
    entries = (entry for path in files for entry in polib.pofile(path))
    return list({e.msgid: e for e in entries if e.msgstr and not e.obsolete}.values())


def test_a_model_of_djangos_messages_keeps_every_format_directive(tmp_path):
    if not shutil.which("msgfmt"):
        pytest.fail("no msgfmt") if os.environ.get("CI") == "true" else pytest.skip("no msgfmt")
    entries = django_messages("de")
    held_out = entries[::10]
    sides = [
        write(
            tmp_path / side,
            (
                polib.escape(getattr(e, side)).replace('\\"', '"')
                for e in entries
                if e not in held_out
            ),
        )
        for side in ("msgid", "msgstr")
    ]
    settings = UNTUNED | {"source_lang": "en", "target_lang": "de"}
    model = torchsmt.train(*sides, tmp_path / "model", settings=settings)
    catalogue = polib.POFile()
    catalogue.metadata = {"Content-Type": "text/plain; charset=UTF-8"}
    outputs = model.translate(entry.msgid.replace("\n", r"\n") for entry in held_out)
    for entry, output in zip(held_out, outputs, strict=True):
        message = output.replace(r"\n", "\n")
        catalogue.append(polib.POEntry(msgid=entry.msgid, msgstr=message, flags=entry.flags))
    catalogue.save(tmp_path / "de.po")
    assert sum("python-format" in entry.flags for entry in catalogue) >= 10
    subprocess.run(["msgfmt", "--check-format", "-o", "de.mo", "de.po"], cwd=tmp_path, check=True)


def test_a_leading_ordinal_is_learned_and_a_habit_of_titles_is_not_carried_over(tmp_path):
    pairs = [("the 3rd floor", "3. Stock"), ("Open File", "Datei öffnen"), ("To open", "Zu öffnen")]
    pairs += [("It is 2.5", "Es ist 2,5")]
    model = train(tmp_path, pairs * 3, source_lang="en", target_lang="de")
    lines = ["the 3rd floor", "To Open", "It is Python 3.11"]
    assert model.translate(lines) == ["3. Stock", "Zu öffnen", "Es ist Python 3.11"]


def test_spans_and_tags_in_a_script_without_spaces(tmp_path):
    model = train(
        tmp_path,
        [("狗跑。", "Dogs run."), ("跑。", "Run."), ("狗", "Dogs"), ("猫跑。", "Cats run.")] * 3,
    )
    lines = ["$HOME跑。", "<b>狗跑。</b>狗跑。"]
    assert model.translate(lines) == ["$HOME run.", "<b>Dogs run.</b> Dogs run."]


@pytest.mark.parametrize(("corpus_end", "expected"), [(";", "Ka mi;"), (":", "Ka mi:")])
def test_a_final_colon_fares_as_in_the_corpus(tmp_path, corpus_end, expected):
    pairs = [
        ("He said:", f"Ka mi{corpus_end}"),
        ("He went.", "Ka lo."),
        ("We said.", "Ni mi."),
    ] * 30
    sides = (write(tmp_path / f"{n}.txt", side) for n, side in enumerate(zip(*pairs, strict=True)))
    torchsmt.train(*sides, tmp_path / "model", settings={"tune.tuner": "none"})
    assert torchsmt.load(tmp_path / "model").translate(["He said:"]) == [expected]
