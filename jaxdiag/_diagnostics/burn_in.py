"""How many leading draws to discard."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdiag._core.extremes import highest
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.heidelberger_welch import heidelberger_welch_of, second_half
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.apply import per_variable
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


def _stationary_from(chain: Variable) -> Array:
    return heidelberger_welch_of(chain, eps=0.1, pvalue=0.05, max_discard=0.4, spectrum="ar").start


def _least_error_from(chain: Variable) -> Array:
    series = chain.unit
    centred = series.with_values(series.values - second_half(series).chain_means[0]).masked()[0]
    sums, squares = (lax.cumsum(x, reverse=True) for x in (centred, centred**2))
    start = jnp.arange(series.capacity, dtype=jnp.int32)
    kept = jnp.maximum(series.length - start, 1).astype(chain.dtype)
    errors = (squares - sums**2 / kept) / kept**2
    # Near the end a few draws that happen to agree would win.
    best = lax.argmin(jnp.where(start <= series.length // 2, errors, jnp.inf), 0, jnp.int32)
    return jnp.where(series.length >= 4, best.astype(chain.dtype), jnp.nan)


_METHODS = {"heidelberger_welch": _stationary_from, "mser": _least_error_from}


def _burn_in(variable: Variable, method: str) -> Array:
    return highest(variable.each_chain(_METHODS[method]))


def burn_in(
    draws: PyTree,
    *,
    method: str = "heidelberger_welch",
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """How many leading draws to discard, for the chain that needs most. One float per component.

    Args:
        method: `"heidelberger_welch"` takes that test's `start`, which is the number of draws if a
            chain never settles: run longer. `"mser"` (White 1997) minimises the standard error of
            what is kept, over the first half; a result near the middle also means run longer.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(150 <= jd.burn_in(draws.at[0, :150].add(10.0), method="mser") < 200)
    True
    """
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis)
    method = options.choice("method", method, _METHODS)
    return per_variable(_burn_in, sample, moments_only=True, method=method)
