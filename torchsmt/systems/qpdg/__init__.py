"""Quasi-synchronous phrase dependency grammars (Gimpel and Smith 2011)."""
