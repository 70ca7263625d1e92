"""Phrase-based translation (Koehn, Och and Marcu 2003) with the standard features of Moses."""
