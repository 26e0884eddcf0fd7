"""Effective sample size with a fixed lag window in place of Geyer's stopping rule."""

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.geyer import shortest_time
from jaxdiag._core.series import sample_variance
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree
from jaxdiag.smooth._arguments import width

_FLAT_SHARE = 0.25  # of the window: the lags that hold most of the correlation count in full


def _windowed_ess(variable: Variable, bandwidth: Array) -> Array:
    halves = variable.unit.split()
    # Differences between chains count as correlation that never decays.
    covariances = autocovariance(halves) + sample_variance(halves.chain_means)
    rho = covariances / xp.where(covariances[0] > 0, covariances[0], 1)
    lags = xp.arange(halves.capacity, dtype=variable.dtype)
    taper = (lags / xp.asarray(bandwidth, variable.dtype) - _FLAT_SHARE) / (1 - _FLAT_SHARE)
    window = xp.where(lags < halves.n, xp.cos(xp.pi / 2 * xp.clip(taper, 0, 1)) ** 2, 0)
    tau = 2 * xp.sum(window * rho) - 1
    # The floor of `ess_mean`, with its corner rounded.
    floor = shortest_time(halves.size)
    tau = floor * (1 + xp.logaddexp(20 * (tau / floor - 1), 0) / 20)
    return xp.where((halves.n >= 3) & (covariances[0] > 0), halves.size / tau, xp.nan)


@for_each_run
def ess(
    draws: PyTree,
    bandwidth: ArrayLike,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Effective sample size for the mean, as a smooth function of the draws.

    Higher is better. Autocorrelations count in full up to a quarter of `bandwidth` lags, and fade
    along a cosine to nothing at `bandwidth`, which may be traced. Choose at least three times the
    autocorrelation time: a narrow window overstates the ESS, and a wide one makes it noisy. Use
    `ess_bulk` for a verdict. One value per component of the `(chain, draw, *event)` draws.

    Politis and Romano (1995), Journal of Time Series Analysis 16(1).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(3000 < jd.smooth.ess(draws, 10) < 5000)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return per_variable(_windowed_ess, sample, width("bandwidth", bandwidth), moments_only=True)
