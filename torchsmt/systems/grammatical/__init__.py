"""Grammatical machine translation: f-structure transfer and generation (Riezler and Maxwell
2006)."""
