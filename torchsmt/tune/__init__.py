"""Tuners, which see n-best lists and a metric's statistics and know no system."""
