"""Adapters for sampling libraries. Each module imports its library, so none is loaded here."""
