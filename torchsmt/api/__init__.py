"""Whole models: text in and out around the systems, training, and the model directory."""
