"""The neural translator: its pieces, its network, its training and its beam search."""
