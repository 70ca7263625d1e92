"""The network as a system of its own."""
