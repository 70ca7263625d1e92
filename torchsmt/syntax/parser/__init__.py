"""A compact neural tagger, lemmatiser and dependency parser."""
