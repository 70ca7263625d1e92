"""Translation quality: sentence statistics for tuning, and signed corpus scores for reporting."""
