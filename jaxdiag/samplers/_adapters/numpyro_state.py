"""The state of a NumPyro kernel in a run, which opens also where NumPyro is not installed."""

from typing import Any, NamedTuple

from jax import Array

from jaxdiag._util.trees import PyTree


class NumPyroState(NamedTuple):
    """The state of all chains.

    Attributes:
        position: the constrained values of the latent sites, and the deterministic sites.
        kernel_state: NumPyro's own, with raw key data, because typed keys do not convert to NumPy.
        warmup_left: the steps of adaptation that are still to come, or -1 if the start failed.
    """

    position: PyTree
    kernel_state: Any
    warmup_left: Array
