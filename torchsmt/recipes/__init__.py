"""Recipes: experiments described in TOML, run by `python -m torchsmt.recipes`."""
