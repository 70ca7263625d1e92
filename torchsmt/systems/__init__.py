"""The translation systems, one folder each, and the contract that they share."""
