"""Running long work: cached stages, shards, worker processes and their memory budget."""
