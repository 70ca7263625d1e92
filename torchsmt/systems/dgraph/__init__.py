"""Translation with mappings between labelled semantic dependency graphs (Aue and others 2004)."""
