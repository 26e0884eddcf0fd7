"""Refusing to continue a run on another posterior."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._sampling.run import Run
from jaxdiag._util.trees import to_host


def require_same_target(run: Run, is_same: Any, complaint: str) -> Run:
    """`run`, unless its draws are of another posterior.

    Under `jit` nothing can be raised. The run then continues from NaN, and so cannot converge.
    """
    if not isinstance(is_same, jax.core.Tracer):
        if not to_host(is_same):
            raise ValueError(
                f"{complaint} The draws so far are of another posterior: pass what the run being "
                "continued was given, or leave out resume."
            )
        return run

    def spoil(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
        return jnp.where(is_same, leaf, jnp.nan) if is_float else leaf

    state, buffer = jax.tree.map(spoil, (run.state, run.buffer))
    return replace(run, state=state, buffer=buffer)
