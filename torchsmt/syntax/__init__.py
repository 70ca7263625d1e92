"""Dependency trees, and sentences that may carry one."""
