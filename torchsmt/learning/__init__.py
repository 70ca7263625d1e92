"""What systems learn from: word links, language models, parsers and trees."""
