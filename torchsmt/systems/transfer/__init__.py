"""What the two graph systems share: alignment, rules in place, the search, and generation after
it."""
