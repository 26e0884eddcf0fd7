"""Geweke's score: does a chain begin where it ends?"""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.spectrum import density_at_zero, spectrum_option
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_chain
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.shares import ceil_share
from jaxdiag._util.trees import PyTree


def geweke_options(first: float, last: float, spectrum: str) -> dict[str, Any]:
    first, last = options.inside("first", first, 0, 1), options.inside("last", last, 0, 1)
    if first + last > 1 + 1e-12:
        raise ValueError(f"The windows first={first} and last={last} overlap. Keep their sum to 1.")
    return {"first": first, "last": last, "spectrum": spectrum_option("spectrum", spectrum)}


def geweke_of(chain: Variable, first: float, last: float, spectrum: str) -> Array:
    def size(share: float, length: Any) -> Any:
        return ceil_share(share, length - 1) + 1

    series, n = chain.unit, chain.unit.length
    early = series.window(0, size(first, n), size(first, series.capacity))
    late = series.window(n - size(last, n), size(last, n), size(last, series.capacity))
    variance = sum(density_at_zero(window, spectrum) / window.n for window in (early, late))
    return (early.chain_means - late.chain_means)[0] / xp.sqrt(variance)


@for_each_run
def geweke(
    draws: PyTree,
    *,
    first: float = 0.1,
    last: float = 0.5,
    spectrum: str = "ar",
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Each chain's z-score for its early mean against its late one, shaped `(chain, *event)`.

    Beyond 1.96 in size, the start differs from the end: discard more warm-up. A converged chain
    does that one time in twenty, so among many scores expect some.

    Args:
        first, last: the shares of the chain in the early and the late window.
        spectrum: the `method` of `spectrum0` for each window's variance.

    Geweke (1992), Bayesian Statistics 4.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> (abs(jd.geweke(draws.at[0, :100].add(1.0))) > 4).tolist()
    [True, False, False, False]
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return per_chain(geweke_of, sample, **geweke_options(first, last, spectrum))
