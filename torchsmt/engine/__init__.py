"""A model at work: its systems, requests to them, training, tuning, and other processes."""
