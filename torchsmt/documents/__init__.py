"""Translates whole files. Each format finds its segments, and puts their translations back."""
