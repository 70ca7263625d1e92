"""Consensus over the n-best lists of the other systems."""
