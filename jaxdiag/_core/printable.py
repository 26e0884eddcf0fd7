"""Results are numbers. Putting them into words is left to the report layer, on the host."""

import importlib
from typing import Any

import jax

from jaxdiag._core.trees import holds_tracers


def report() -> Any:
    """The report layer. It is loaded on demand, because it imports the layers that call this."""
    return importlib.import_module("jaxdiag._report")


class Printable:
    """Base of pytrees that print as a report once they hold concrete values."""

    def __repr__(self) -> str:
        first = next(iter(jax.tree.leaves(self)), None)
        if holds_tracers(self) or not hasattr(first, "__array__"):
            return f"{type(self).__name__}(<abstract>)"
        return report().describe(self)
