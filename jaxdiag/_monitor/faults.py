"""The tests of `Thorough`, on what a stream has left of its draws.

The kept draws are few, but any test of draws holds for them. Batches have seen every draw, which
gives more power where the tails are light, and shows spells that fall between the kept draws.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.fisher import f_survival
from jaxdiag._core.geyer import GeyerSum
from jaxdiag._core.long_run import LongRun
from jaxdiag._core.series import Series, sample_variance
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.mixing import f_test, mixing_of
from jaxdiag._diagnostics.rhat_infinity import rhat_infinity_of
from jaxdiag._diagnostics.spells import located_outburst, located_repeat
from jaxdiag._diagnostics.trend import located_drift
from jaxdiag._monitor.batches import Batches, Draw, batch_size
from jaxdiag._ops import xp

_TAIL = 0.05  # as in `ess_tail`
_CLIPPED = 0.025  # of the batches at each end, so that heavy tails do not hide a difference
_LEVELS = 1021  # between the deciles of the batches; a prime, so that no tie falls between two
_SUSPECT = 0.05  # a drift whose p-value is far above this is not worked out
_ROUNDINGS, _RANKED_CHAINS = 128, 16
_NUM_PEAKS, _NUM_SUSPECTS = 64, (1, 2, 4, 8, 16)
_CAUCHY_TAIL = 2  # the mean gap of `_outburst`, whose logarithms are of squares
_FAR = 2.5  # times the range of the middle 80%, as for an outburst of draws
# Chosen by simulation: benchmarks/monitor_error_rates.
_LIGHTEST_TAIL, _NOISE_OF_TAU, _BIAS_OF_TAU, _SHAPE_MARGIN = 0.3, 22, 150, 0.75


class Progress(NamedTuple):
    """How many draws, kept draws and whole batches each chain has, and the size of a batch."""

    num_draws: Array
    num_kept: Array
    num_whole: Array
    size: Array

    @classmethod
    def of(cls, batches: Batches, count: Array) -> "Progress":
        size = batch_size(count, batches.means.shape[1])
        return cls(
            count, count // batch_size(count, 2 * batches.means.shape[1]), count // size, size
        )


class Tests(NamedTuple):
    """A p-value for each fault by name, and the highest ESS of the ranks and the tails."""

    pvalues: dict[str, Array]
    most_effective: Array


def tests_of(mesh_axes: tuple[str, ...], progress: Progress, batches: Batches) -> Tests:
    """For one component. A test that cannot be made gives NaN."""
    batches = Batches(*map(Series(batches.means, 0, mesh_axes).gather, batches))
    shifts = batches.origin.less(Draw(*(x[:1] for x in batches.origin)))
    means = Variable(Series(batches.means + shifts, progress.num_whole))
    offsets = means.raw.values - means.quantile(0.5)
    spread = means.raw.with_values(xp.hypot(offsets, 0 if batches.has_only_means else batches.sds))
    usual = Variable(spread).quantile(0.5)
    # Means are measured from each chain's own first draw, so equal ones differ by rounding.
    grain = _ROUNDINGS * np.finfo(shifts.dtype).eps * (abs(shifts).max() + usual)
    of_batches = _of_batches(means.raw, spread.values, grain)
    of_batches["no_drift"] = _least(of_batches["no_drift"], _starts_far_out(spread, grain))
    outburst, lone_draw = _outburst(spread, usual, progress)
    if batches.has_only_means:
        mixing = _least(of_batches["mixing"], mixing_of(_coarse(means, grain)).pvalue)
        pvalues = of_batches | {"no_outburst": outburst, "mixing": mixing}
        return Tests(pvalues, xp.full_like(grain, np.inf))

    kept = Variable(Series(batches.kept, progress.num_kept))
    mixing, shape, most_effective = _of_kept(kept, progress)
    # Lone far draws may be a rare part of the posterior, so only the farthest is suspect.
    is_spell = batches.recent.reach.max() > _FAR * (kept.quantile(0.9) - kept.quantile(0.1))
    pvalues = {
        "not_stuck": located_repeat(kept).pvalue,
        "no_outburst": xp.where(
            is_spell, _least(outburst, located_outburst(kept).pvalue), lone_draw
        ),
        "no_drift": of_batches["no_drift"],
        "mixing": _least(mixing, of_batches["mixing"]),
        "rhat_infinity": shape,
    }
    return Tests(pvalues, most_effective)


def _least(*pvalues: Array) -> Array:
    """Tests of one fault overlap, and each is cautious on so few values, so none is corrected."""
    stacked = xp.stack(pvalues)
    return xp.where(xp.isnan(stacked), 1, stacked).min()


def _of_kept(kept: Variable, progress: Progress) -> tuple[Array, Array, Array]:
    """The p-values of mixing and of shape, and the highest ESS that the kept draws allow."""
    halves, dtype, m = kept.scores, kept.dtype, kept.raw.num_chains
    ranks = xp.stack([halves.values, kept.folded_scores.values])
    mixing = xp.vmap(lambda x: _chains_differ(halves.with_values(x)))(ranks)

    tails = [kept.at_most_quantile(x, split=True).values.astype(dtype) for x in (_TAIL, 1 - _TAIL)]
    series, size = xp.concatenate([ranks, xp.stack(tails)]), halves.size
    taus = xp.fmax(xp.vmap(lambda x: _tau_within(halves.with_values(x)))(series), 1)
    is_slow = taus - 1 > _NOISE_OF_TAU / xp.sqrt(size)
    slow = xp.maximum(xp.where(is_slow, taus - _BIAS_OF_TAU / size, 1), 1)
    # The lags between kept draws are filled in as for AR(1). For the bulk, where `ess_mean` has
    # seen them all, they count for no more than the lag after them.
    stride = progress.num_draws.astype(dtype) / kept.raw.n
    bulk, tail = 1 + stride * (slow[0] - 1), xp.sqrt(1 + stride**2 * (slow[1:].max() ** 2 - 1))
    most_effective = xp.where(is_slow.any(), size * stride / xp.maximum(bulk, tail), np.inf)

    # The inverse of `rhat_infinity_limit`, at the ESS of the kept draws.
    freedom = np.asarray(max(m - 1, 1), dtype)
    ratio = (rhat_infinity_of(kept) ** 2 - 1) * _SHAPE_MARGIN * size / taus.max() / freedom
    shape = (15 + 7 * m) * f_survival(ratio, freedom, np.asarray(np.inf, dtype))
    return _least(*mixing), shape, most_effective


def _chains_differ(halves: Series) -> Array:
    """`f_test` of whole chains, which has more power when a chain's halves are alike."""
    long_run, means = LongRun.of(halves), halves.chain_means.reshape(-1, 2).mean(axis=1)
    ratio = sample_variance(means) * 2 * halves.n / long_run.variance
    return long_run.pvalue(ratio, max(len(means) - 1, 1))


def _starts_far_out(spread: Series, grain: Array) -> Array:
    """Fisher's combination of the ranks of each chain's first batch, among all batches."""
    few = spread.with_values(spread.values[:_RANKED_CHAINS])  # the cost grows as their square
    dtype, is_wider = (
        few.values.dtype,
        few.masked(-np.inf).ravel()[None] >= few.values[:, :1] - grain,
    )
    shares = is_wider.sum(axis=1, dtype=xp.int32).astype(dtype) / few.size
    freedoms = np.array([2 * few.num_chains, np.inf], dtype)
    return f_survival(-xp.log(shares).mean(), *freedoms)


def _tau_within(halves: Series) -> Array:
    """Without the spread between chains, which is noisy for the few kept draws of a tail."""
    covariances = autocovariance(halves)
    total = GeyerSum.start(covariances[0]).extend(covariances / covariances[0], halves.n)
    return total.tau(halves.n, halves.num_chains)


def _of_batches(means: Series, spread: Array, grain: Array) -> dict[str, Array]:
    """Whether location or spread differs between the half-chains, or changes with time.

    The ranks of batches would tell chains of unequal speed apart, although all are sound. So chains
    are compared by means, which depend on the posterior alone.
    """

    def of_one(values: Array, is_spread: Array) -> tuple[Array, Array]:
        variable = Variable(means.with_values(values))
        low, high = variable.quantile(_CLIPPED), variable.quantile(1 - _CLIPPED)
        unit = (xp.clip(values, low, high) - xp.where(is_spread, 0, low)) / (high - low)
        mixing = f_test(means.with_values(xp.where(is_spread, unit**2, unit)).split())[1]
        drift = located_drift(_coarse(variable, grain), xp.full_like(grain, _SUSPECT)).pvalue
        return xp.where(high - low > grain, mixing, 1), drift

    mixing, drift = xp.vmap(of_one)(xp.stack([means.values, spread]), np.array([False, True]))
    return {"no_drift": _least(*drift), "mixing": _least(*mixing)}


def _coarse(variable: Variable, grain: Array) -> Variable:
    """Without the rounding that would break ties. All 0 if so few differ that ranks mislead."""
    low, middle, high = map(variable.quantile, (0.1, 0.5, 0.9))
    steps = xp.round((variable.raw.values - middle) / (high - low) * _LEVELS)
    return Variable(variable.raw.with_values(xp.where(high - low > grain, steps, 0)))


def _outburst(spread: Series, usual: Array, progress: Progress) -> tuple[Array, Array]:
    """Whether the widest batches lie farther out than the tail of the next widest allows.

    In a tail that falls as a power, the gaps between the logarithms of the highest values, times
    their ranks, are alike and exponential (Hill 1975). In a lighter one the first are smaller.
    The second p-value is for the widest alone, in a tail at least as heavy as Cauchy's.
    """
    dtype = spread.values.dtype
    slots = xp.arange(spread.capacity, dtype=xp.int32)[None]
    filled = xp.clip(progress.num_draws - slots * progress.size, 0, progress.size).astype(dtype)
    width = xp.where(filled > 0, spread.values * xp.sqrt(filled / progress.size.astype(dtype)), 0)
    # One excursion can span several batches, and must count once.
    padded = xp.pad(width, ((0, 0), (1, 1)))
    is_peak = (width > padded[:, :-2]) & (width >= padded[:, 2:]) & (width > usual)
    # A far draw adds its square to the usual sum of squares.
    excess = xp.where(is_peak, xp.log(width - usual) + xp.log(width + usual), -np.inf)
    top = -xp.sort_where(-excess.ravel(), None)[: _NUM_PEAKS + 1]
    ranks = np.arange(1, len(top), dtype=dtype)
    used = xp.minimum(xp.floor(is_peak.sum(dtype=xp.int32).astype(dtype) / 2), len(ranks))
    gaps = xp.where(ranks <= used, ranks * (top[:-1] - top[1:]), 0)

    def test(suspects: int, lightest: float) -> Array:
        others = xp.maximum(used - suspects, 1)
        index = xp.maximum(gaps[suspects:].sum() / others, lightest)
        ratio = xp.where(used >= 2 * suspects, gaps[:suspects].sum() / suspects / index, 0)
        return xp.stack([ratio, xp.full_like(ratio, 2 * suspects), 2 * others])

    tests = [test(1, _CAUCHY_TAIL), *(test(x, _LIGHTEST_TAIL) for x in _NUM_SUSPECTS)]
    lone, *spells = f_survival(*xp.stack(tests, axis=1))
    return _least(*spells), lone
