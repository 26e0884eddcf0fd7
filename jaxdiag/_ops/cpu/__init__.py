"""Tricks that make XLA's CPU back end fast."""
