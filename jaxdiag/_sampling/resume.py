"""Refusing to continue a run on another posterior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._sampling.buffer import require_room
from jaxdiag._sampling.fingerprint import sketch
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.sampler import Outcome, Target
from jaxdiag._sampling.steps import Steps
from jaxdiag._sampling.tracing import Prepared
from jaxdiag._util.programs import is_eager
from jaxdiag._util.traced import is_opaque
from jaxdiag._util.trees import holds_tracers, is_key, to_host

_OTHER_MODEL = "the model (or its step, what it observes, or a number in its code) differs"
_OTHER_CONSTANTS = "the data or a constant that the model closes over differs"
_OTHER_DENSITY = "the target does not give the log densities at which the chains stopped"
_STEPS_TO_REPLAY, _STEPS_TO_SKETCH = 32, 4


def differences(run: Run, now: Prepared, target: Target, first_state: Any = None) -> dict[str, Any]:
    """A flag, by its words, for each way in which this call may differ from the run's.

    The fingerprints decide, unless other software made the run or the code calls back to Python.
    Then the log densities must be as stored, or else a few steps must give what they gave.

    Args:
        now: this call, with the run's last state and its params.
        first_state: the run's, if that is known.
    """
    require_room(run.buffer, now.outcome.draw)
    is_comparable, operations, constants = now.fingerprint.compare(run.fingerprint)
    found = {_OTHER_MODEL: operations, _OTHER_CONSTANTS: constants}
    is_hidden = is_opaque((now.sampler, target.density)) or not is_eager()
    # Equal traces need no second opinion, which coarse rounding could make a wrong one.
    if not holds_tracers(found) and (operations or constants or (is_comparable and not is_hidden)):
        return found
    if target.fits is not None:
        fits = target.fits(now.state)
        return found | {_OTHER_DENSITY: ~(fits if holds_tracers(fits) else to_host(fits))}
    if not is_eager():
        return found
    if is_comparable and (expected := to_host(run.fingerprint.sketch)).any():
        return {_OTHER_MODEL: _contradicts(expected, lambda: sketch_after(now))}
    num_steps, thin = int(run.num_steps), int(run.thin)
    if first_state is None or num_steps < thin:
        return found
    slots = max(min(_STEPS_TO_REPLAY, num_steps) // thin, 1)
    slot = slots - 1 - (num_steps // thin - int(run.num_draws))  # also if it was discarded

    def replay() -> np.ndarray:
        return sketch(_after(slots * thin, now._replace(state=first_state))[1].draw)

    expected = sketch(jax.tree.map(lambda x: to_host(x)[:, slot], run.buffer))
    return {_OTHER_MODEL: _contradicts(expected, replay)}


def unless_different(run: Run, found: dict[str, Any]) -> Run:
    """`run`, or an error. Under `jit` none can be raised, so NaN in its draws has to end it."""
    for words, differs in found.items():
        if not holds_tracers(differs) and differs:
            raise ValueError(
                f"This call does not continue the run: {words}. The draws so far are of another "
                "posterior: pass what the run being continued was given, or start a new run, as "
                "from run.state."
            )
    if not holds_tracers(found):
        return run

    def spoil(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(is_other, jnp.nan, leaf) if is_float else leaf

    is_other = jnp.stack(list(found.values())).any()
    first = jnp.where(is_other, 0, run.statistics.first_non_finite)
    statistics = run.statistics._replace(first_non_finite=first)
    return replace(run, buffer=jax.tree.map(spoil, run.buffer), statistics=statistics)


def sketch_after(end: Prepared) -> np.ndarray:
    """A resumed run may have any key, so this takes a fixed one of that kind."""
    key: Any = end.key
    key = jax.random.key(0, impl=jax.random.key_impl(key)) if is_key(key) else np.zeros_like(key)
    state, outcome = _after(_STEPS_TO_SKETCH, end._replace(key=key))
    return sketch((coordinates(state, outcome.moved.shape[:1]), outcome.draw, outcome.info))


def _after(count: int, start: Prepared) -> tuple[Any, Outcome]:
    """The state and the outcome of the last of so many steps from the first."""
    sampler, key, state, params, *_ = start
    take_steps, done = Steps(sampler, key, state, params), 0
    while done < count:
        state, outcomes = take_steps(done, count - done, state, params)
        done += outcomes.moved.shape[1]
    return state, jax.tree.map(lambda x: x[:, -1], outcomes)


def _contradicts(expected: np.ndarray, repeat: Callable[[], np.ndarray]) -> bool:
    """Whether `repeat` gives another sketch, and not just because it gives a new one each time."""

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        # On another device, rounding may turn an acceptance in some chain into a rejection.
        return bool(np.isclose(first, second, rtol=1e-4, atol=0).mean() > 0.5)

    found = repeat()
    return not agree(found, expected) and agree(found, repeat())
