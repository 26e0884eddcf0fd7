"""The `jaxdiag` command."""

from jaxdiag._cli.dispatch import main

__all__ = ["main"]
