"""What a sampler does about rounding in its log density: start again in float64, or stop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._sampling.call import Call
from jaxdiag._sampling.reports import named_position
from jaxdiag._sampling.run import Run
from jaxdiag._util.programs import is_eager
from jaxdiag._util.trees import PyTree, in_float64
from jaxdiag._util.words import significant
from jaxdiag.samplers._targets.rounding import MOST_ERROR

# To be applied to the starts and the data. It casts them up, or does nothing.
Cast = Callable[[PyTree], PyTree]

_REWRITE = "drop its constant terms, and centre and scale the data and the parameters"


class RoundingError(ValueError):
    """The log density is too coarse to be sampled."""


def require_precision(error: Array, state: Any) -> Any:
    """A `Target.check_rounding`, given the error at `state`."""
    if not is_eager():
        return error > MOST_ERROR
    if error > MOST_ERROR:
        raise RoundingError(
            f"Rounding in the log density is about {significant(float(error))}, which is as large "
            "as its changes, so the draws would be biased."
        )
    return state


def with_enough_precision(
    work: Callable[[Cast], Run], call: Call, resume: Run | None, needs_float64: bool = False
) -> Run:
    """Carry out `work`: in float64 if it raises a `RoundingError`, or continues such a run."""
    if can_widen() and needs_float64:
        return call.carry_out(lambda: in_float64(_in_enough_precision, work, call, resume))
    return call.carry_out(lambda: _in_enough_precision(work, call, resume))


def can_widen() -> bool:
    """Whether this call is in 32-bit mode, and could leave it."""
    return is_eager() and not jax.enable_x64.value and jax.default_backend() in ("cpu", "gpu")


def _in_enough_precision(work: Callable[[Cast], Run], call: Call, resume: Run | None) -> Run:
    if not is_eager():
        return work(_as_given)
    has_float64 = jax.enable_x64.value
    earlier = call.checkpoint.peek() if resume is None and call.checkpoint else resume
    position = jax.tree.leaves(named_position(getattr(earlier, "state", None)))
    try:
        if not has_float64 and any(x.dtype == np.float64 for x in position):
            return in_float64(work, _widened)
        return work(_as_given)
    except RoundingError as error:
        fault = str(error)
    if has_float64:
        raise ValueError(f"{fault} Keep the starts and all its terms in float64, {_REWRITE}.")
    if resume is not None:
        raise ValueError(f"{fault} So are the draws so far. Leave out resume, to start in float64.")
    if jax.default_backend() not in ("cpu", "gpu"):
        raise ValueError(f"{fault} This device has no float64. Use a CPU or a GPU, or {_REWRITE}.")
    try:
        return in_float64(work, _widened)
    except (RoundingError, TypeError, jax.errors.JaxRuntimeError) as error:
        raise ValueError(
            f"{fault} Running it in float64 was no cure. Remove any cast to float32 from it and "
            f"set jax_enable_x64, or {_REWRITE}."
        ) from error


def _as_given(tree: PyTree) -> PyTree:
    return tree


def _widened(tree: PyTree) -> PyTree:
    def widen(leaf: np.ndarray | Array) -> Any:
        return leaf.astype(np.float64) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(widen, tree)
