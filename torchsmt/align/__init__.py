"""Word alignment: IBM Model 1, hidden Markov models trained to agree, and symmetrisation."""
