"""Text in and out: lines, sentences, protected spans, tokens, case, spacing and vocabularies.

`reader.py` takes a line apart, step by step, and `writer.py` puts its translation together.
"""

from torchsmt.text.steps import TextStep

__all__ = ["TextStep"]
