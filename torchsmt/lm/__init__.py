"""N-gram language models: estimation, the ARPA format, and the module that scores."""
