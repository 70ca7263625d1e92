"""From graphs to sentences, with everything learned from parsed text of the target language."""
