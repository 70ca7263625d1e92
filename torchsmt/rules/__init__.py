"""Translation rules, as every system counts, scores, stores and looks them up."""
