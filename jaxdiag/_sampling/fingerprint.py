"""What a run remembers of its target, as numbers that go through `vmap` and into files.

There are three digests, of the software, the operations and their constants. The last number is a
`sketch` of a few further steps, for code that a trace does not show. 0 is for what is not known.
"""

import importlib.metadata
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.steps import Sampler
from jaxdiag._sampling.tally import FINGERPRINT_COLUMNS
from jaxdiag._sampling.walk import with_lasting_types
from jaxdiag._util.traced import Traced, hashed
from jaxdiag._util.trees import PyTree, holds_tracers, to_host

UNKNOWN = np.zeros(FINGERPRINT_COLUMNS, np.float32)
_SOFTWARE, _OPERATIONS, _CONSTANTS = slice(0, 3), slice(3, 6), slice(6, 9)


def traced_step(sampler: Sampler, key: Array, state: Any, params: Any, is_stored: bool) -> Traced:
    """The sampler as it acts now, on the types that the state will have in the loop."""
    found = []

    def trace(key: Array, state: Any, params: Any) -> tuple[()]:
        key = jax.random.fold_in(key, 0)
        step = Traced.of(sampler, key, state, params)
        settled = with_lasting_types(state, step.result_types[0], is_stored)
        is_settled = types_of(settled) == types_of(state)
        found.append(step if is_settled else Traced.of(sampler, key, settled, params))
        return ()

    jax.eval_shape(partial(with_auto_axes, trace), key, state, params)
    return found[-1]


def types_of(tree: PyTree) -> tuple[Any, ...]:
    return tuple(map(jax.typeof, jax.tree.leaves(tree)))


def of_step(step: Traced, state: Any) -> np.ndarray:
    """Only the next state and the draw count, since what else is kept depends on the criterion."""
    later, outcome = step.result_types
    return of_function(step, state, len(jax.tree.leaves((later, outcome.draw))))


def of_function(function: Traced, state: Any, num_results: int | None = None) -> np.ndarray:
    if holds_tracers(function):
        return UNKNOWN
    # Each of these can change the trace of the very same function.
    meshes = sorted({str(x.sharding.mesh) for x in types_of(state)})
    meshes.append(str(jax.sharding.get_abstract_mesh()))
    modes = jax.default_backend(), jax.enable_x64.value, jax.config.jax_disable_jit  # type: ignore[attr-defined]
    software = hashed(_versions(), *modes, *meshes)
    digests = software, *(function.fingerprint(x, num_results) for x in (False, True))
    limbs = [int(own[start : start + 4], 16) + 1 for own in digests for start in (1, 5, 9)]
    return np.array([*limbs, 0], np.float32)


def compare(then: Any, now: np.ndarray) -> tuple[Any, Any, Any]:
    """Whether they can be compared, and if so whether operations and constants differ."""

    def differ(part: slice) -> Any:
        return (then[part] != now[part]).any()

    is_comparable = ~differ(_SOFTWARE) & np.bool_(now[0] != 0)
    return is_comparable, is_comparable & differ(_OPERATIONS), is_comparable & differ(_CONSTANTS)


def sketch(tree: PyTree) -> np.ndarray:
    """One number for each chain, which almost any change to these leaves would change."""
    rows = np.hstack([to_host(x).astype(float).reshape(len(x), -1) for x in jax.tree.leaves(tree)])
    weights = np.random.default_rng(0).uniform(1, 2, rows.shape[1])
    return np.nan_to_num(abs(rows), posinf=0) @ weights


def is_contradicted(expected: np.ndarray, repeat: Callable[[], np.ndarray]) -> bool:
    """Whether `repeat` gives another sketch, and not just because it gives a new one each time."""

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        # On another device, rounding may turn an acceptance in some chain into a rejection.
        return bool(np.isclose(first, second, rtol=1e-4, atol=0).mean() > 0.5)

    found = repeat()
    return not agree(found, expected) and agree(found, repeat())


@cache
def _versions() -> tuple[str, ...]:
    names = "jax", "blackjax", "numpyro", "jaxdiag"
    installed = (next(iter(importlib.metadata.distributions(name=name)), None) for name in names)
    return tuple(own.version if own else "" for own in installed)
