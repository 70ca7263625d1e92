"""Parallel text: its file formats, its checks, and the corpus as word ids."""
