"""Refusing to continue a run on another posterior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._sampling import fingerprint
from jaxdiag._sampling.run import Run, fingerprint_of
from jaxdiag._sampling.stop import Stop
from jaxdiag._util.trees import PyTree, holds_tracers, to_host

OTHER_MODEL = "the model (or its step, what it observes, or a number in its code) differs"
_OTHER_CONSTANTS = "the data or a constant that the model closes over differs"
_OTHER_DENSITY = "the target does not give the log densities at which the chains stopped"


def differences(
    run: Run, now: np.ndarray, fits: Callable[[Any], Any] | None, shows_all: bool
) -> tuple[dict[str, Any], Any]:
    """A flag for each way in which a target may differ from the run's, and whether traces tell.

    Args:
        now: the fingerprint of the target.
        fits: whether a state has the log density that the target gives.
        shows_all: whether the fingerprint covers all, as it does not for a callback or traced data.
    """
    then = fingerprint_of(run)
    then = fingerprint.UNKNOWN if then is None else then[0]
    is_comparable, operations, constants = fingerprint.compare(then, now)
    found = {OTHER_MODEL: operations, _OTHER_CONSTANTS: constants}
    # Equal traces need no second opinion, which coarse rounding could make a wrong one.
    is_decided = not holds_tracers(found) and (any(found.values()) or (is_comparable and shows_all))
    if fits is not None and not is_decided:
        is_same = fits(run.state)
        found[_OTHER_DENSITY] = ~(is_same if holds_tracers(is_same) else to_host(is_same))
    return found, is_comparable


def draw_after(run: Run, num_steps: int) -> PyTree:
    """The stored draw of that step, also if it was discarded."""
    first = int(run.num_steps) // int(run.thin) - int(run.num_draws)
    slot = num_steps // int(run.thin) - 1 - first
    return jax.tree.map(lambda x: to_host(x)[:, slot], run.buffer)


def require_same_target(run: Run, is_same: Any, complaint: str) -> Run:
    """`run`, unless its draws are of another posterior.

    Under `jit` nothing can be raised. The run then continues from NaN, and so cannot converge.
    """
    if not isinstance(is_same, jax.core.Tracer):
        if not to_host(is_same):
            raise ValueError(
                f"{complaint} The draws so far are of another posterior: pass what the run being "
                "continued was given, or start a new run, as from run.state."
            )
        return run

    def spoil(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
        return jnp.where(is_same, leaf, jnp.nan) if is_float else leaf

    state, buffer = jax.tree.map(spoil, (run.state, run.buffer))
    return replace(run, state=state, buffer=buffer)


def refused(run: Run, is_refused: Any) -> Run:
    """The end of such a run. Its verdict sets the NaN aside, and its integers alone might pass."""
    converged = run.converged & ~is_refused
    return replace(
        run,
        converged=converged,
        stop=jnp.where(is_refused, int(Stop.NON_FINITE), run.stop),
        verdict=replace(run.verdict, converged=converged),
    )
