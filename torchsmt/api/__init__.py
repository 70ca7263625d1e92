"""The public face of the package. The work is done in `engine/`."""
