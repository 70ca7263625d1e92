"""The pages, as a browser shows them. All sentences here are model-written."""

import gzip
import json

import pytest

import torchsmt
from tests.toy import write
from torchsmt.recipes.__main__ import main as recipes
from torchsmt.systems.registry import SYSTEMS

PLAIN = "La kano rox na la mira vidu."
LONG = "La kano rox na la mira gran vidu, " * 11 + "la kano rox na la mira gran vidu."
ARABIC = "الكلب يجري في الحديقة"
MARKUP = "<script>document.title='run'</script> <img src=x> </svg> &amp; kano"

# Each word's text, its box, and the box of the text inside it.
WORDS = """card => [...card.querySelectorAll('.box')].map(box => {
    const sides = shape => { const b = shape.getBBox(); return [b.x, b.x + b.width, b.y] };
    const texts = [...box.querySelectorAll('.word, .caption')];
    return [texts[0].textContent, sides(box.querySelector('rect')), texts.map(sides)];
})"""


@pytest.fixture
def show(browser):
    page, requests = browser.new_page(viewport={"width": 1500, "height": 900}), []
    page.route("**/*", lambda route: requests.append(route.request.url) or route.abort())
    yield lambda html: page.set_content(html) or page
    page.close()
    assert requests == []


def rows_of(card):
    """The source words and the target words, each from left to right."""
    boxes = sorted(card.evaluate(WORDS), key=lambda box: box[1])
    return [[box for box in boxes if box[1][2] == top] for top in sorted({b[1][2] for b in boxes})]


def test_every_system_shows_its_reasons_side_by_side(show, toy_model):
    page = show(torchsmt.explain(toy_model, PLAIN).html)
    cards = page.locator(".card").all()
    assert [card.locator("h3").inner_text().split()[0] for card in cards] == list(SYSTEMS)
    assert cards[0].bounding_box()["y"] == cards[1].bounding_box()["y"]
    for system, card in zip(SYSTEMS, cards, strict=True):
        ((best, *others),) = toy_model.nbest([PLAIN], 5, system=system)
        assert card.locator(".translation").inner_text() == best.text
        drawn = [tuple(box[0] for box in row) for row in rows_of(card)]
        assert drawn == [best.source_tokens, best.tokens]
        assert card.locator(".rule path").count() == len(best.links)
        assert card.locator(".rules tr").count() == 1 + len(best.derivation)
        shares = list(map(float, card.locator(".share").all_inner_texts()))
        assert sum(shares) == pytest.approx(best.score, abs=0.01)
        margins = list(map(float, card.locator(".runners .number").all_inner_texts()))
        assert margins == pytest.approx([other.score - best.score for other in others], abs=1e-3)
        assert card.locator(".runners mark").count() >= len(others) > 0
        assert "lost on" in card.locator(".runners").inner_text()
        assert (card.locator(".arc").count() > 0) == (
            system not in ("phrase", "neural")
        ) or system == "combined"
    target_graph = cards[list(SYSTEMS).index("dgraph")].locator("pre").nth(1).text_content()
    nodes = {
        (len(line) - len(line.lstrip()), *line.split()[:2]) for line in target_graph.split("\n")
    }
    assert nodes >= {
        (0, "Root", "sees"),
        (2, "Dobj", "cat"),
        (2, "Dsub", "dog"),
        (4, "Attrib", "red"),
    }


def test_a_runner_up_names_the_feature_that_lost_it(show, toy_model):
    scorer = toy_model.system("phrase").scorer
    scorer.set_weights({"LM0": 50.0})
    page = show(torchsmt.explain(toy_model, PLAIN, systems="phrase", n=2).html)
    best, second = (h.features["LM0"] for h in toy_model.nbest([PLAIN], 2, system="phrase")[0])
    reasons = page.locator(".lost").inner_text().replace("\xa0", " ")
    assert reasons.startswith(f"lost on LM0 {50 * (second - best):+.3f}")


@pytest.mark.parametrize("width", [1500, 400])
def test_nothing_overlaps_or_widens_the_page(show, toy_model, width):
    odd = "WWWWMMMM 日本語 தமிழ்நாடு हिन्दी 👩‍👩‍👧 https://example.org/" + "long" * 40
    page = show(torchsmt.explain(toy_model, [LONG, ARABIC, "", odd], systems="psdig,dgraph").html)
    page.set_viewport_size({"width": width, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".card").count() == 6
    for row in (row for card in page.locator(".card").all() for row in rows_of(card)):
        edges = [edge for _, box, _ in row for edge in box[:2]]
        assert edges == sorted(edges)
        for word, (left, right, _), texts in row:
            assert all(left <= start and end <= right for start, end, _ in texts), word


def test_right_to_left_text_starts_at_the_right(show, toy_model):
    page = show(torchsmt.explain(toy_model, ARABIC, systems="phrase").html)
    assert [box[0] for box in rows_of(page.locator(".card"))[0]] == ARABIC.split()[::-1]
    assert page.locator(".translation").evaluate("p => getComputedStyle(p).direction") == "rtl"


def test_markup_shows_as_text_in_a_notebook_too(show, toy_model):
    explained = torchsmt.explain(toy_model, MARKUP, pretokenized=True)
    page = show(f"<table><tr><td id=mine>a</td></tr></table>{explained._repr_html_()}")
    assert (page.locator("script, img").count(), page.title()) == (0, "")
    assert page.locator("h2 bdi").inner_text() == MARKUP
    assert page.locator(".card svg").count() == len(SYSTEMS)
    assert page.locator("#mine").evaluate("td => getComputedStyle(td).borderBottomWidth") == "0px"


def test_the_command_replaces_only_its_own_page(run, toy_folder, tmp_path):
    command = "explain", f"--model={toy_folder}", "--systems=phrase,hybrid", PLAIN
    for _ in range(2):
        printed = run(*command, "--out", tmp_path / "new" / "page.html")
    assert printed.count("The red dog sees the cat.") == 2
    assert (tmp_path / "new" / "page.html").read_text(encoding="utf-8") == run(*command)
    assert "will not be overwritten" in run(
        *command, "--out", write(tmp_path / "mine", ["a"]), status=1
    )
    many = write(tmp_path / "many", ["kano"] * 201)
    assert "many, line 201: one page" in run(*command[:2], "--input", many, status=1)


def test_a_tree_can_be_explained_and_a_compressed_page_replaced(toy_folder, toy_model, tmp_path):
    (tree,) = torchsmt.load_parser(toy_folder).parse(["La kano vidu."])
    page = torchsmt.explain(toy_model, tree, systems="psdig")
    for _ in range(2):
        page.save(tmp_path / "why.html.gz")
    assert "kano" in gzip.decompress((tmp_path / "why.html.gz").read_bytes()).decode()
    with pytest.raises(torchsmt.InputError, match="will not be overwritten"):
        page.save(write(tmp_path / "mine.gz", ["notes"]))


def test_a_recipes_report(show, toy_files, tmp_path):
    data = (f'{split} = ["{split}.src", "{split}.tgt"]' for split in ("train", "dev", "test"))
    runs = [
        "[runs]",
        '"<b>Phrases" = {}',
        "Words = { phrase.search.distortion_limit = 0, phrase.table.max_length = 1 }",
    ]
    recipe = write(tmp_path / "toy.toml", ["seeds = 2", "[data]", *data, *runs])
    assert (
        recipes([str(recipe), f"--data={toy_files}", f"--out={tmp_path}", "--set=tune.rounds=2"])
        == 0
    )
    results = json.loads((tmp_path / "results.json").read_text())
    page = show((tmp_path / "report.html").read_text(encoding="utf-8"))
    scores, tests = (table.locator("tr").all_inner_texts() for table in page.locator("table").all())
    for line, row in zip(scores[1:], results["table"], strict=True):
        assert line.startswith(row["system"])
        assert f"{row['test BLEU']:.2f}" in line
    assert tests[2].split()[::6] == ["Words", "yes"]
    for curve, run in zip(page.locator(".curve").all(), results["runs"], strict=True):
        scores = [*run["curve"], run["tuned"]]
        assert curve.locator("title").all_text_contents() == [f"{score:.2f}" for score in scores]
        assert all(
            10 <= float(dot.get_attribute("cy")) <= 130 for dot in curve.locator("circle").all()
        )
