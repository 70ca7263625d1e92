"""`document`."""

from argparse import Namespace

from torchsmt.api.model import Model
from torchsmt.cli.options import decoder_of, glossary_of
from torchsmt.documents.translation import translate_document


def run(options: Namespace) -> None:
    engine = decoder_of(options)
    translate_document(
        Model(engine),
        options.document,
        options.out,
        format=options.format,
        system=options.system,
        glossary=glossary_of(options, engine),
        encoding=options.encoding,
        threads=options.threads,
    )
