"""HTML pages that need no other file and run no script: explanations, and recipes' reports."""
