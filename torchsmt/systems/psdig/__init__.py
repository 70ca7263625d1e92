"""Probabilistic synchronous dependency insertion grammars (Ding and Palmer 2006)."""
