"""Symbols from a channel that is known or estimated."""
