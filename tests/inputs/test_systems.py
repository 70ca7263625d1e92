"""What odd text and odd corpora must give, for every system. All text here is model-written."""

import logging

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmt
from tests.toy import lines_of, target_tree, tree_of, write, write_trees
from torchsmt.corpus.segments import read_document
from torchsmt.syntax.analysis import graph_of
from torchsmt.syntax.fstructures import matrix
from torchsmt.systems.grammatical.notation import parse_rule
from torchsmt.systems.registry import SYSTEMS

RESERVED = ["|", "|||", "<s>", "</s>", "<unk>", "[", "&amp;", "<b>", "#", "_"]
WHOLE = ["हिन्दी", "தமிழ்", "العَرَبِيَّة", "می\u200cخواهم", "क्\u200dष", "q\u0323\u0307x"]
UNKNOWN = ["iPhone", "NASA", "zork", "3:30", "1,000.5", "https://example.org/A?b=c", "👩‍👩‍👧"]
SMALL = {
    "systems": "combined",
    "combined": {"features": "ClassLM", "search.nbest": 5},
    "tune": {"rounds": 1, "nbest": 5},
    "syntax.parser": {"hidden": 8, "layers": 1, "epochs": 5},
}

every_system = pytest.mark.parametrize("system", SYSTEMS)


def trained(folder, source, target, links=None, **settings):
    """With the notices of its training."""
    notices, log = [], logging.getLogger("torchsmt")
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: notices.append(record.getMessage())
    log.addHandler(handler)
    try:
        torchsmt.train(source, target, folder / "model", links=links, settings=SMALL | settings)
    finally:
        log.removeHandler(handler)
    return torchsmt.load(folder / "model"), "\n".join(notices)


@every_system
def test_a_mixed_file_gets_a_line_for_each_line(run, toy_folder, tmp_path, system):
    long = " ".join(["la kano na la mira vidu"] * 50)
    lines = [
        "",
        " \t",
        " ".join(RESERVED),
        long,
        "日本語です",
        "สวัสดี",
        "kano\u2028mira\x85tulo",
        "",
    ]
    path = tmp_path / "in"
    path.write_bytes("\r\n".join([*lines, ""]).encode("utf-16"))
    flags = "--system", system, "--set", "combined.search.without=neural"
    output = run("translate", "--model", toy_folder, *flags, "--input", path)
    *output, end = output.split("\n")
    assert [bool(line) for line in output] == [bool(line.strip()) for line in lines]
    assert end == ""
    if system != "neural":  # the toy network knows only single clauses
        assert (output[3].count("dog"), output[3].count("cat")) == (50, 50)
    assert all(token in output[2] for token in RESERVED)
    assert sorted(output[4]) == sorted("日本語です")


@every_system
def test_unknown_words_are_carried_through_whole(toy_model, system):
    words = UNKNOWN + WHOLE
    lines = [f"{word} na la kano vidu" for word in words]
    lines += [f"la kano na la {word} vidu" for word in words]
    for word, (best,) in zip(words * 2, toy_model.nbest(lines, 1, system=system), strict=True):
        assert word in best.tokens or best.text.startswith(f"{word} ")  # a symbol stays in front
        assert word in best.text


@every_system
@pytest.mark.parametrize("text", ["我们是朋友", "これはペンです", "ฉันรักแมว"])
def test_unspaced_scripts_are_segmented(toy_model, system, text):
    (best,), *_ = toy_model.nbest([text], 1, system=system)
    assert len(best.source_tokens) >= 5
    assert sorted(best.tokens) == sorted(best.source_tokens)


@pytest.fixture(scope="module")
def narrow_model(toy_folder):
    """Long sentences take less time with it."""
    graphs = {"search": {"graphs": 2, "contexts": 4, "generator": {"beam": 5, "candidates": 10}}}
    treelets = {"search": {"beam": 10, "candidates": 30}}
    return torchsmt.load(toy_folder, {"dgraph": graphs, "grammatical": graphs, "psdig": treelets})


class Work(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.elements += result.numel()
        return result


@pytest.mark.parametrize("system", [name for name in SYSTEMS if name != "combined"])
def test_work_is_near_linear_in_the_length(narrow_model, system):
    """Counted in the elements of the tensors made. Its members are all that `combined` runs."""
    work = []
    for copies in (17, 51):
        with Work() as counter:
            narrow_model.translate(["la kano na la mira vidu. " * copies], system=system)
        work.append(counter.elements)
    assert work[1] < 3**1.5 * work[0]


def row(number, form, head, label="dep", columns=10):
    return "\t".join([str(number), form, "_", "X", "_", "_", str(head), label, "_", "_"][:columns])


@every_system
def test_the_corners_of_conllu_are_translated(toy_model, tmp_path, system):
    ranges = ["# text = x", row("1-2", "lakano", "_"), row(1, "la", 2), row(2, "kano", 0)]
    ranges += [row("2.1", "tulo", "_"), row(3, "New York", 2)]
    crossing = [row(1, "a", 3), row(2, "b", 4), row(3, "c", 0), row(4, "d", 0)]
    conll_x = [row(1, "mira", 0, "ROOT", columns=8)]
    trees = read_document(write(tmp_path / "in.conllu", [*ranges, "", *crossing, "", *conll_x]))
    found = [own[0] for own in toy_model.nbest(trees.segments, 1, system=system)]
    assert [h.source_tokens for h in found] == [
        ("la", "kano", "New York"),
        ("a", "b", "c", "d"),
        ("mira",),
    ]
    assert "New York" in found[0].tokens
    assert set("abcd") <= set(found[1].tokens)


@every_system
@pytest.mark.parametrize("shape", ["deep", "wide"])
def test_any_shape_of_tree_is_translated_and_explained(narrow_model, system, shape):
    heads = range(30) if shape == "deep" else [0] + [1] * 29
    tree = tree_of(" ".join(f"w{i}/NOUN/{head}/nmod" for i, head in enumerate(heads)))
    page = torchsmt.explain(narrow_model, [tree], systems=system, n=1).html
    assert all(page.count(f">{form}</text>") >= 2 for form in tree.forms)


def test_the_deepest_graph_can_be_written_out():
    graph = graph_of(tree_of(" ".join(f"w/NOUN/{head}/obj" for head in range(2000))))
    assert (str(graph).count("\n"), matrix(graph).count("PRED")) == (1999, 2000)


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """Each odd token translates as the next one. Unfit pairs stand between the others."""
    folder, tokens = tmp_path_factory.mktemp("odd"), RESERVED + WHOLE
    partner = dict(zip(tokens, tokens[1:] + tokens[:1], strict=True))
    pairs = [(f"{a} v{i % 2}", f"{b} w{i % 2}") for a, b in partner.items() for i in range(4)]
    pairs[3:3] = [("", "lost"), ("x " * 101, "long " * 101), ("y", "wide " * 10)]
    trees = (
        tree_of(" ".join(f"{word}/NOUN/{i}/nmod" for i, word in enumerate(target.split())))
        for _, target in pairs
    )
    sides = write(folder / "s", [s for s, _ in pairs]), write_trees(folder / "t.conllu", trees)
    links = write(folder / "links", ["0-0 1-1" if "v" in s else "" for s, _ in pairs])
    return folder, partner, *trained(folder, *sides, links, pretokenized=True)


@every_system
def test_odd_tokens_are_ordinary_words_and_unfit_pairs_drop_out_in_step(odd, system):
    _, partner, model, notices = odd
    output = model.translate([f"{token} v1" for token in partner], system=system)
    assert output == [f"{token} w1" for token in partner.values()]
    assert model.translate(["x", "y"], system=system) == ["x", "y"]
    assert notices.count("Left out 1 pair") == 3


def test_odd_tokens_survive_the_formats_that_commands_write(run, odd, tmp_path):
    folder, partner, *_ = odd
    model, text = f"--model={folder}/model", write(tmp_path / "in", [f"{t} v1" for t in partner])
    parsed = write(tmp_path / "trees", [run("parse", model, "--input", text)])
    assert [tree.forms[0] for tree in read_document(parsed).trees] == list(partner)
    rows = run("translate", model, "--input", text, "--format", "moses").split("\n")[:-1]
    assert [row.split(" ||| ")[1].replace("&#124;", "|") for row in rows] == [
        f"{token} w1" for token in partner.values()
    ]
    rules = [parse_rule(line) for line in run("rules", model).split("\n")[1::2]]
    assert set(partner.items()) <= {(rule.source[0].lemma, rule.target[0].lemma) for rule in rules}


@pytest.fixture(scope="module", params=["ten pairs", "characters"])
def tiny(request, toy_files, tmp_path_factory):
    """Without trees, parsers or a dev set."""
    folder, sides = tmp_path_factory.mktemp("tiny"), []
    for side in ("src", "tgt"):
        lines = lines_of(toy_files / f"train.{side}")[:10]
        if request.param == "characters":
            lines = [" ".join(line.replace(" ", "_")) for line in lines]
        sides.append(write(folder / side, lines))
    return *map(lines_of, sides), *trained(folder, *sides, pretokenized=True)


@every_system
def test_a_tiny_corpus_trains_with_notices(tiny, system):
    source, target, model, notices = tiny
    written, wanted = (
        set(text.split()) for text in (*model.translate(source[:1], system=system), target[0])
    )
    assert len(written & wanted) > (0 if system == "neural" else len(wanted) / 2)
    assert "No dev set was given: holding out 1" in notices
    assert "Too little data to estimate discounts" in notices or "_" in source[0]


def test_a_corpus_without_links_to_project_says_so(tmp_path):
    tree = target_tree("The dog sees the cat.")
    sides = write(tmp_path / "s", ["a b"]), write_trees(tmp_path / "t.conllu", [tree])
    with pytest.raises(torchsmt.InputError, match="No parser can be learned by projection"):
        trained(tmp_path, *sides, write(tmp_path / "links", [""]), systems="psdig")
