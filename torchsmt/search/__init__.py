"""Search spaces and the dynamic programs over them, written once for every system."""
