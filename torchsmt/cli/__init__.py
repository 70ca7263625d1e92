"""The command line. `main` declares the commands; their modules load only when one is run."""
