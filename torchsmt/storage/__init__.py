"""What goes to disk: safe writes, tensor files and model directories."""
