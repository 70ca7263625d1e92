"""What goes to disk: safe writes, tensor files, cached stages and model directories."""
