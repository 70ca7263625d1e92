"""The arguments of every command. Nothing here imports torch."""

import argparse
import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from torchsmt import __version__
from torchsmt.console import add_budget, add_settings, add_threads, add_workers, guarded, positive

Parser = argparse.ArgumentParser


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    module, function = options.run.split(":")
    return guarded(lambda: getattr(_imported(module), function)(options))


def _imported(command_module: str) -> ModuleType:
    """Importing torch makes a great many objects, which all live on. Left to itself, the collector
    would go through them many times meanwhile, and once more at exit."""
    if "torch" in sys.modules:
        return import_module(f"torchsmt.cli.{command_module}")
    gc.disable()
    try:
        return import_module(f"torchsmt.cli.{command_module}")
    finally:
        gc.freeze()
        gc.enable()


def build_parser() -> Parser:
    parser = Parser("torchsmt", description="Statistical machine translation in PyTorch.")
    parser.add_argument("--version", action="version", version=f"torchsmt {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        group: "argparse._SubParsersAction[Parser]", name: str, run: str, about: str
    ) -> Parser:
        # No abbreviated flags: a flag added later would break the scripts that relied on one.
        sub = group.add_parser(name, help=about, description=about, allow_abbrev=False)
        sub.set_defaults(run=run)
        if name != "export":
            sub.add_argument("--encoding", help="of the input, if it is neither UTF-8 nor UTF-16")
        return sub

    _train(command(commands, "train", "models:train", "train and tune a model on parallel text"))
    _translate(command(commands, "translate", "translate:run", "translate, one sentence a line"))
    _explain(command(commands, "explain", "explain:run", "a page that shows why each system chose"))
    _document(
        command(commands, "document", "document:run", "translate a file, and keep its format")
    )
    _serve(command(commands, "serve", "serve:run", "a LibreTranslate server, with a page"))
    _learn(command(commands, "learn", "learn:run", "teach a model corrected translations"))
    _tune(command(commands, "tune", "models:tune", "tune a model's weights on a dev set"))
    _score(
        command(commands, "score", "evaluate:score", "BLEU, chrF, chrF++ and NIST, with signatures")
    )
    _compare(command(commands, "compare", "evaluate:compare", "significance tests between outputs"))
    _oracle(command(commands, "oracle", "evaluate:oracle", "the best BLEU within n-best lists"))
    _align(command(commands, "align", "align:run", "print word links, as 0-based i-j"))
    _parse(command(commands, "parse", "parse:parse", "tag and parse sentences into CoNLL-U"))
    _train_parser(command(commands, "train-parser", "parse:train", "train a tagger and parser"))
    _rules(command(commands, "rules", "grammar:rules", "list or supply f-structure transfer rules"))
    _sheet(command(commands, "sheet", "grammar:sheet", "make a blind sheet for people to judge"))
    _tally(command(commands, "tally", "grammar:tally", "count two judges' filled sheets"))
    lm = commands.add_parser("lm", help="n-gram language models")
    actions = lm.add_subparsers(required=True, metavar="ACTION")
    _lm_train(command(actions, "train", "lm:train", "estimate a Kneser-Ney model as an ARPA file"))
    _lm_score(command(actions, "score", "lm:score", "the perplexity of a text under an ARPA file"))
    _export(command(commands, "export", "models:export", "write the phrase system for Moses"))
    _tokenize(command(commands, "tokenize", "tokenize:run", "text as an exported model needs it"))
    return parser


def _pretokenized(sub: Parser) -> None:
    sub.add_argument("--pretokenized", action="store_true", help="take tokens and case as given")


def _one_file(sub: Parser) -> None:
    about = "TSV, CSV, XLSX, TMX, XLIFF, PO, ||| or a zip, in place of --source and --target"
    sub.add_argument("--corpus", metavar="F", help=about)
    about = "of --corpus, if it has more than two: numbers, headings or languages"
    sub.add_argument("--columns", default="", metavar="A,B", help=about)


def _with_references(sub: Parser) -> None:
    sub.add_argument("--source", metavar="F")
    _files(sub, "--target", "one or more references")
    _one_file(sub)


def _parallel(sub: Parser) -> None:
    sub.add_argument("--source", metavar="F", help="text or CoNLL-U")
    sub.add_argument("--target", metavar="F", help="its translation, line for line")
    _one_file(sub)
    sub.add_argument("--source-lang", metavar="L", help="a code such as de, for the tokeniser")
    sub.add_argument("--target-lang", metavar="L")
    _pretokenized(sub)
    add_settings(sub)


def _tuning(sub: Parser) -> None:
    sub.add_argument(
        "--tuner",
        metavar="NAME",
        help="risk (the default), mert, powell, pro, mira, forest or none",
    )
    about = "what tuning raises: bleu (the default), chrf, chrf++, nist, or file.py:Class"
    sub.add_argument("--metric", metavar="NAME", help=about)
    sub.add_argument("--seed", type=int, metavar="N")
    sub.add_argument("--distortion-limit", type=int, metavar="N", help="in words (6 in training)")
    add_workers(sub)


def _features(sub: Parser, about: str = "the code of your features, if the model has any") -> None:
    sub.add_argument("--features", action="append", default=[], metavar="A,B", help=about)
    about = "your own systems, metrics and text steps, as file.py:Class or module:Class"
    sub.add_argument("--code", action="append", default=[], metavar="A,B", help=about)


def _files(sub: Parser, flag: str, about: str, required: bool = False) -> None:
    sub.add_argument(flag, nargs="+", action="extend", metavar="F", required=required, help=about)


def _train(sub: Parser) -> None:
    _parallel(sub)
    sub.add_argument("--out", required=True, metavar="DIR", help="the model directory")
    sub.add_argument("--dev-source", metavar="F", help="held out from training if not given")
    _files(sub, "--dev-target", "one or more references")
    sub.add_argument("--dev-corpus", metavar="F", help="like --corpus, in place of those two")
    _files(sub, "--monolingual", "more target text, for the language model and the network")
    sub.add_argument("--links", metavar="F", help="your own word links, as 0-based i-j")
    sub.add_argument(
        "--gold-links", metavar="F", help="1-based links of the first pairs, for psdig"
    )
    about = "quick (the default) takes minutes; good and best add the network, and take longer"
    sub.add_argument("--effort", choices=["quick", "good", "best"], help=about)
    sub.add_argument(
        "--systems",
        metavar="a,b",
        help="of phrase (the default), psdig, qpdg, dgraph, grammatical, hybrid, neural, "
        "combined, and your own as file.py:Class",
    )
    _features(sub, "more features for every system: built-in ones, file.py:Class or module:Class")
    sub.add_argument("--device", default="cpu", metavar="D", help="for neural features and tuning")
    _tuning(sub)


def _searching(sub: Parser) -> None:
    _features(sub)
    about = "a regular expression for more text that must stay as it is"
    sub.add_argument("--protect", action="append", default=[], metavar="REGEX", help=about)
    about = "terms and their translations, as TSV, CSV, XLSX or any other format of a corpus"
    sub.add_argument("--glossary", metavar="F", help=about)
    sub.add_argument("--device", default="cpu", metavar="D", help="cpu, cuda, cuda:1, mps, ...")
    add_threads(sub)
    add_settings(sub)


def _decoding(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="DIR|NAME|moses.ini")
    sub.add_argument("--input", default="-", metavar="F", help="by default standard input")
    about = "translate placeholders, tags and numbers like any words"
    sub.add_argument("--no-protect", action="store_true", help=about)
    sub.add_argument("--distortion-limit", type=int, metavar="N", help="by default the model's")
    _pretokenized(sub)
    _searching(sub)


def _document(sub: Parser) -> None:
    sub.add_argument("document", metavar="IN")
    sub.add_argument("--model", required=True, metavar="DIR|NAME")
    sub.add_argument("--out", required=True, metavar="OUT", help="the translated file")
    formats = ["po", "xliff", "html", "markdown", "srt", "docx", "text"]
    sub.add_argument("--format", choices=formats, help="by default as the name of IN says")
    sub.add_argument("--system", metavar="S", help="in place of the model's default one")
    _searching(sub)


def _serve(sub: Parser) -> None:
    about = "one or more, each for another pair of languages"
    sub.add_argument(
        "--model", nargs="+", action="extend", required=True, metavar="DIR|NAME", help=about
    )
    sub.add_argument(
        "--host", default="127.0.0.1", metavar="H", help="by default this machine alone"
    )
    sub.add_argument("--port", type=int, default=5000, metavar="N", help="5000; 0 takes a free one")
    about = "that clients must send; or set TORCHSMT_API_KEY, which other users cannot see"
    sub.add_argument("--api-key", metavar="KEY", help=about)
    about = "learn the corrections that clients send"
    sub.add_argument("--corrections", "--suggestions", action="store_true", help=about)
    about = "of text in one request; by default 50,000"
    sub.add_argument("--max-characters", type=positive, default=50_000, metavar="N", help=about)
    about = "under way at once; by default 128"
    sub.add_argument("--max-requests", type=positive, default=128, metavar="N", help=about)
    _searching(sub)


def _tokenize(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="DIR|NAME")
    sub.add_argument("--input", default="-", metavar="F", help="by default standard input")
    about = "the language of the text; by default the source, or with --reverse the target"
    sub.add_argument("--side", choices=["source", "target"], help=about)
    sub.add_argument("--reverse", action="store_true", help="turn tokens back into text")
    _features(sub)


def _translate(sub: Parser) -> None:
    _decoding(sub)
    sub.add_argument("--system", metavar="S", help="in place of the model's default one")
    about = "what becomes of a word that stays unknown; by default it is copied"
    sub.add_argument("--unknown", choices=["copy", "mark", "drop"], help=about)
    sub.add_argument("--nbest", type=positive, metavar="N", help="distinct translations a sentence")
    sub.add_argument(
        "--format", choices=["text", "tsv", "moses", "jsonl"], help="text, or moses with --nbest"
    )


def _explain(sub: Parser) -> None:
    sub.add_argument("sentences", nargs="*", metavar="SENTENCE", help="in place of --input")
    _decoding(sub)
    about = "by default all of the model's"
    sub.add_argument("--systems", "--system", dest="shown", metavar="a,b", help=about)
    about = "the translation and its runners-up; by default 5"
    sub.add_argument("--nbest", type=positive, default=5, metavar="N", help=about)
    sub.add_argument("--out", metavar="F", help="the HTML page; by default standard output")


def _learn(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="DIR|NAME")
    sub.add_argument("--source", metavar="F")
    sub.add_argument("--target", metavar="F", help="its right translation, line for line")
    _one_file(sub)
    sub.add_argument("--forget", metavar="F", help="remove the corrections of these source lines")
    sub.add_argument("--out", metavar="DIR", help="copy the model there, and teach the copy")
    _features(sub)


def _tune(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="DIR|NAME")
    sub.add_argument("--system", metavar="S", help="in place of the model's default one")
    _with_references(sub)
    sub.add_argument("--out", metavar="DIR", help="by default the model is changed in place")
    _features(sub, "your features: those that the model has, and those to add to the system")
    sub.add_argument("--device", default="cpu", metavar="D")
    _pretokenized(sub)
    _tuning(sub)
    add_settings(sub)


def _score(sub: Parser) -> None:
    sub.add_argument("--input", "--hypothesis", default="-", metavar="F", help="the translation")
    sub.add_argument("--metric", metavar="file.py:Class", help="one of your own, to print too")
    _scoring(sub)


def _compare(sub: Parser) -> None:
    sub.add_argument("baseline", metavar="BASELINE", help="a translation")
    sub.add_argument(
        "others", nargs="+", metavar="OUTPUT", help="each is tested against the baseline"
    )
    about = "bleu (the default), chrf, chrf++, nist, or your own as file.py:Class"
    sub.add_argument("--metric", default="bleu", metavar="NAME", help=about)
    sub.add_argument("--trials", type=positive, default=10_000, metavar="N")
    sub.add_argument("--seed", type=positive, default=1, metavar="N")
    _scoring(sub)


def _scoring(sub: Parser) -> None:
    _files(sub, "--reference", "one or more references", required=True)
    sub.add_argument(
        "--tokenize",
        choices=["13a", "intl", "zh", "char", "none"],
        help="by default 13a, or char for unspaced scripts",
    )
    sub.add_argument(
        "--pretokenized",
        dest="tokenize",
        action="store_const",
        const="none",
        help="--tokenize none",
    )
    sub.add_argument("--lowercase", action="store_true")
    sub.add_argument("--format", choices=["text", "json"], default="text")


def _oracle(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="DIR|NAME|moses.ini")
    sub.add_argument("--systems", metavar="a,b", help="by default all of the model's")
    _with_references(sub)
    sub.add_argument("--nbest", type=positive, default=100, metavar="N")
    _features(sub)
    _pretokenized(sub)
    add_threads(sub)


def _align(sub: Parser) -> None:
    _parallel(sub)
    methods = ["intersection", "grow-diag-final", "grow-diag-final-and"]
    sub.add_argument("--symmetrization", choices=methods, help="by default the last")
    sub.add_argument(
        "--format",
        choices=["links", "jsonl", "tags"],
        default="links",
        help="jsonl adds tokens; tags prints each target with the tags of its source",
    )
    saved = sub.add_mutually_exclusive_group()
    saved.add_argument("--save", metavar="DIR", help="keep the aligner, for new pairs")
    saved.add_argument("--model", metavar="DIR", help="use a saved aligner, or a model's own")
    sub.add_argument(
        "--gold", metavar="F", help="1-based links of the first lines; logs the error rate"
    )
    add_budget(sub)


def _parse(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="NAME|DIR", help="en, de, fr or your own")
    sub.add_argument("--input", default="-", metavar="F", help="by default standard input")
    sub.add_argument("--device", default="cpu", metavar="D")
    sub.add_argument("--format", choices=["conllu", "graph", "f-structure"], default="conllu")
    _pretokenized(sub)
    add_threads(sub)


def _train_parser(sub: Parser) -> None:
    _files(sub, "--train", "treebanks in CoNLL-U")
    sub.add_argument("--dev", metavar="F", help="a treebank to report accuracy on")
    sub.add_argument("--out", required=True, metavar="DIR")
    sub.add_argument("--lang", default="", metavar="L", help="a code such as de, for the tokeniser")
    sub.add_argument(
        "--project",
        nargs=2,
        metavar=("TEXT", "TRANSLATION"),
        help="learn from the trees of a translation too, projected across word links",
    )
    sub.add_argument(
        "--project-parser", metavar="NAME|DIR", help="parses a translation that is text"
    )
    _pretokenized(sub)
    add_settings(sub)


def _rules(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="DIR")
    sub.add_argument("--lemma", metavar="L", help="list only the rules for this source lemma")
    sub.add_argument("--use", metavar="F", help="store these as your own rules, one a line")
    _features(sub)


def _sheet(sub: Parser) -> None:
    sub.add_argument("first", metavar="OUTPUT")
    sub.add_argument("second", metavar="OUTPUT")
    sub.add_argument("--source", required=True, metavar="F")
    sub.add_argument("--out", required=True, metavar="F", help="the sheet, as CSV")
    sub.add_argument("--key", required=True, metavar="F", help="says which output is which")
    sub.add_argument("--size", type=positive, default=500, metavar="N", help="sentences to sample")
    sub.add_argument("--seed", type=positive, default=1, metavar="N")


def _tally(sub: Parser) -> None:
    sub.add_argument("sheets", nargs=2, metavar="SHEET")
    sub.add_argument("--key", required=True, metavar="F")


def _lm_text(sub: Parser) -> None:
    sub.add_argument("--input", default="-", metavar="F", help="by default standard input")
    sub.add_argument("--lang", default="", metavar="L", help="a code such as de, for the tokeniser")
    _pretokenized(sub)


def _lm_train(sub: Parser) -> None:
    _lm_text(sub)
    sub.add_argument("--order", type=positive, default=5, metavar="N")
    sub.add_argument(
        "--min-count", type=positive, default=1, metavar="N", help="for 3-grams and up"
    )
    sub.add_argument("--out", metavar="F", help="by default standard output; .gz compresses")
    add_budget(sub)


def _lm_score(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="F", help="an ARPA file")
    _lm_text(sub)
    sub.add_argument("--sentences", action="store_true", help="print each line's log10 probability")


def _export(sub: Parser) -> None:
    sub.add_argument("--model", required=True, metavar="DIR|NAME")
    sub.add_argument("--out", required=True, metavar="DIR", help="for moses.ini and its tables")
    _features(sub)
