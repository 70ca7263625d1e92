"""A translation server that speaks the protocol of LibreTranslate, and its page."""
