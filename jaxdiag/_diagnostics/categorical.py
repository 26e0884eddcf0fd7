"""Do the chains visit each category equally often?"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.fisher import f_survival
from jaxdiag._core.long_run import LongRun
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.grid import Caption
from jaxdiag._util.trees import PyTree, holds_tracers, to_host

_STANDARD_ERRORS = 1.5


class CategoricalResult(NamedTuple):
    statistic: PyTree
    pvalue: PyTree

    def _caption(self) -> Caption:
        return Caption("Categorical test")


def _weiss(variable: Variable, num_categories: int) -> CategoricalResult:
    raw, dtype = variable.raw, variable.dtype
    m, n = raw.num_chains, raw.n.astype(dtype)
    labels = raw.with_values(xp.clip(raw.values, 0, num_categories - 1).astype(xp.int32))
    is_label = raw.with_values(labels.values.astype(raw.values.dtype) == raw.values).masked(True)
    codes = labels.masked(num_categories)
    counts = xp.vmap(lambda x: xp.segment_sum(xp.ones_like(x), x, num_categories))(codes)
    shares = counts.astype(dtype) / n
    pooled = shares.mean(axis=0, keepdims=True)
    pearson = n * xp.sum((shares - pooled) ** 2 / xp.where(pooled > 0, pooled, 1))
    moves = (codes[:, 1:] != codes[:, :-1]) & (codes[:, 1:] < num_categories)
    moving = moves.sum(dtype=xp.int32).astype(dtype) / (m * (n - 1))
    phi = xp.clip(1 + 1 / n - moving / xp.sum(pooled * (1 - pooled)), 0, 1 - np.finfo(dtype).eps)
    tau, num_terms, certainty = _memory(labels, pooled[0], phi)
    statistic = xp.where(is_label.all() & (n > 1) & (m > 1), pearson / tau, xp.nan)
    mean = ((pooled > 0).sum(dtype=xp.int32).astype(dtype) - 1) * (m - 1)
    pvalue = f_survival(statistic / mean, num_terms * (m - 1), certainty)
    # Chains that never move look infinitely sticky, which would excuse any disagreement.
    is_frozen = (moving == 0) & ~xp.isnan(statistic)
    return CategoricalResult(xp.where(is_frozen, xp.inf, statistic), xp.where(is_frozen, 0, pvalue))


def _memory(labels: Series, shares: Array, phi: Array) -> tuple[Array, Array, Array]:
    """How far memory inflates Pearson's statistic, its degrees of freedom, and those of the factor.

    Weiss's factor is right for labels that stay with the chance `phi` and are otherwise drawn anew.
    If they remember more, it comes from each indicator's long-run variance (Rao and Scott 1981).
    """
    dtype, size = shares.dtype, labels.size.astype(shares.dtype)

    def long_run(label: Array) -> LongRun:
        return LongRun.of(labels.with_values((labels.values == label).astype(dtype)))

    variances, freedoms = xp.vmap(long_run)(xp.arange(len(shares), dtype=xp.int32))
    count, weiss = (shares > 0).sum(dtype=xp.int32).astype(dtype) - 1, (1 + phi) / (1 - phi)
    parts = xp.where(shares > 0, variances / shares, 0)
    total, freedom = parts.sum(), parts.sum() / xp.where(parts > 0, parts / freedoms, 0).sum()

    codes = labels.masked(-1)
    returns = ((codes[:, 2:] == codes[:, :-2]) & (codes[:, 2:] >= 0)).sum(dtype=xp.int32)
    leaving = 1 - returns.astype(dtype) / (size - 2 * labels.num_chains)
    second_lag = 1 - leaving / xp.sum(shares * (1 - shares))
    is_longer = second_lag - phi**2 > _STANDARD_ERRORS * xp.sqrt((1 - phi) / (size * count))
    is_longer |= total > weiss * count * (1 + _STANDARD_ERRORS * xp.sqrt(2 / freedom))
    is_longer &= total > weiss * count
    # At worst all the excess lies in one contrast, as it nearly does for bins of a slow variable.
    slowest = total - weiss * (count - 1)
    num_terms = total**2 / (slowest**2 + weiss**2 * (count - 1))
    longer, plain = (total / count, num_terms, freedom), (weiss, count, xp.inf + count)
    return tuple(xp.where(is_longer, *pair) for pair in zip(longer, plain, strict=True))


def _require_labels(sample: Draws, num_categories: int) -> None:
    """Traced draws cannot be refused, and get NaN."""
    if holds_tracers((sample.leaves, sample.num_draws)):
        return
    for leaf, axes in zip(sample.leaves, sample.axes, strict=True):
        values = np.moveaxis(to_host(leaf), axes[1] or 0, 0)[: int(sample.length)]
        values = values[np.isfinite(values)]
        if (strays := values[~np.isin(values, np.arange(num_categories))]).size:
            raise ValueError(
                f"The draws hold {strays[0]:g}, but num_categories={num_categories} means the "
                f"labels 0 to {num_categories - 1}. Raise it, or number the labels from 0."
            )


@for_each_run
def categorical_test(
    draws: PyTree,
    num_categories: int,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> CategoricalResult:
    """Weiss's chi-square test of whether chains agree on labels from 0 to `num_categories - 1`.

    A small `pvalue` means that they do not: run longer. It allows for labels that stick from one
    draw to the next, and for a longer memory, such as the bins of a slow variable have. Both fields
    have one value per component.

    Deonovic and Smith (2017), arXiv:1706.04919.

    >>> labels = jax.random.randint(jax.random.key(0), (4, 1000), 0, 3)
    >>> bool(jd.categorical_test(labels.at[0, ::5].set(2), 3).pvalue < 0.001)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    num_categories = options.integer("num_categories", num_categories, 1)
    _require_labels(sample, num_categories)
    return per_variable(_weiss, sample, num_categories=num_categories)
