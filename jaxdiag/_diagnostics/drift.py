"""Do all chains change in the same way as time goes on? R-hat hardly sees that."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.long_run import LongRun
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._core.whitening import Model
from jaxdiag._diagnostics.geweke import geweke_options
from jaxdiag._diagnostics.results import ModelTest
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.whole_model import normal_scores, whole_model
from jaxdiag._ops import xp
from jaxdiag._util.shares import ceil_share
from jaxdiag._util.trees import PyTree


def _contrast_test(halves: Series, length: Any, contrasts: Callable[[Array], Array]) -> ModelTest:
    """For each row of weights that `contrasts` gives to the times, its z-score and p-value."""
    m, half = halves.num_chains // 2, xp.asarray(halves.length, xp.int32)
    early = xp.arange(halves.capacity, dtype=xp.int32)
    time, in_use = xp.concatenate([early, early + length - half]), xp.tile(early < half, 2)[None]
    weights = xp.where(in_use, contrasts(time[None]).astype(halves.values.dtype), 0)
    weights = xp.where(in_use, weights - weights.sum(axis=1, keepdims=True) / (2 * halves.n), 0)
    chains = halves.masked().reshape(m, 2 * halves.capacity)
    path = chains.mean(axis=0, keepdims=True)
    # What the chains share must not count as noise, or a drift would excuse itself.
    others, noise = max(m - 1, 1), chains - path if m > 1 else chains
    variance, freedom = LongRun.of(halves.with_values(noise.reshape(2 * m, halves.capacity)))
    z = (weights * path).sum(axis=1) / xp.sqrt((weights**2).sum(axis=1) * variance / others)
    return ModelTest(z, LongRun(variance, freedom * others / m).pvalue(z**2))


def _geweke(scores: Array, n: Array, first: float, last: float) -> ModelTest:
    early, late = (ceil_share(share, n - 1) + 1 for share in (first, last))

    def contrast(time: Array) -> Array:
        shares = ((time < early, early), (time >= n - late, late))
        plus, minus = (x.astype(scores.dtype) / size.astype(scores.dtype) for x, size in shares)
        return plus - minus

    return ModelTest(*(x[0] for x in _contrast_test(Series(scores, n).split(), n, contrast)))


def shared_geweke(model: Model, first: float, last: float) -> ModelTest:
    """Of the sum over variables, which carries their correlations with it."""
    total = Variable(Series(model.unit.sum(axis=2), model.length))
    z, pvalue = _geweke(normal_scores(total), model.length, first, last)
    # Mirror images, such as a share and its complement, cancel.
    return ModelTest(xp.where(total.varies, z, 0), xp.where(total.varies, pvalue, 1))


def geweke_test_of(model: Model, first: float, last: float) -> ModelTest:
    each = xp.map_variables(lambda x: _geweke(x, model.length, first, last), model.unit)
    count, shared = model.varies.sum(dtype=model.unit.dtype), shared_geweke(model, first, last)
    pvalues = xp.append(xp.where(model.varies, count * each.pvalue, xp.inf), shared.pvalue)
    statistic = abs(xp.take(xp.append(each.statistic, shared.statistic), xp.argmin(pvalues)))
    return ModelTest(statistic, xp.minimum(-xp.minimum(count, 2) * xp.highest(-pvalues), 1))


@for_each_run
def geweke_test(
    draws: PyTree,
    first: float = 0.1,
    last: float = 0.5,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> ModelTest:
    """One Geweke test for the whole tree: do the chains begin where they end?

    It compares the `first` share of all chains with their `last`, on normal scores, for each
    variable and for their sum. So one large difference shows, and so do many small ones of one
    sign. `statistic` is the size of the deciding z-score. If `pvalue` is small, discard more
    warm-up.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 50))
    >>> bool(jd.geweke_test(draws.at[:, :100].add(0.05)).pvalue < 0.001)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    checked = geweke_options(first, last, "ar")
    windows = {name: checked[name] for name in ("first", "last")}
    return whole_model(geweke_test_of, sample, transform=normal_scores, **windows)
