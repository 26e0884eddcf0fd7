"""How many leading draws to discard."""

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.heidelberger_welch import heidelberger_welch_of, second_half
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


def _stationary_from(chain: Variable) -> Array:
    return heidelberger_welch_of(chain, eps=0.1, pvalue=0.05, max_discard=0.4, spectrum="ar").start


def _least_error_from(chain: Variable) -> Array:
    series = chain.unit
    centred = series.with_values(series.values - second_half(series).chain_means[0]).masked()[0]
    sums, squares = (xp.sums_to_end(x) for x in (centred, centred**2))
    start = xp.arange(series.capacity, dtype=xp.int32)
    kept = xp.maximum(series.length - start, 1).astype(chain.dtype)
    errors = (squares - sums**2 / kept) / kept**2
    # Near the end a few draws that happen to agree would win.
    best = xp.argmin(xp.where(start <= series.length // 2, errors, xp.inf))
    return xp.where(series.length >= 4, best.astype(chain.dtype), xp.nan)


_METHODS = {"heidelberger_welch": _stationary_from, "mser": _least_error_from}


def _burn_in(variable: Variable, method: str) -> Array:
    return xp.highest(variable.each_chain(_METHODS[method]))


@for_each_run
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
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    method = options.choice("method", method, _METHODS)
    return per_variable(_burn_in, sample, moments_only=True, method=method)
