"""Tensor primitives. Each has a torch form for any device; the hot ones also have a CPU kernel."""
