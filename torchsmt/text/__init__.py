"""Text in and out: lines, tokens, casing and vocabularies."""
