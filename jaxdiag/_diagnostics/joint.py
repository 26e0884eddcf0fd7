"""Do the chains agree on how the variables depend on each other?"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.levels import Layout
from jaxdiag._core.places import Located, farthest_half
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.mixing import f_test
from jaxdiag._diagnostics.results import ModelTest
from jaxdiag._diagnostics.sums import GroupSums, members_of
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.measure import measure
from jaxdiag._execute.results import in_full_precision
from jaxdiag._execute.statistic import Statistic
from jaxdiag._execute.sweep import Sweep
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree

_NUM_SUSPECTS = 8


class _Suspects(NamedTuple):
    """Products of a variable and a group that differ most among the half-chains, side by side."""

    spread: Array  # 0 where there is no product
    number: Array
    group: Array
    levels: Array


class _Partners(NamedTuple):
    """The groups' sums, centred in each half-chain, and what every block needs to know of them."""

    sums: Array
    sizes: Array
    variance: Array
    memory: Array


def located_joint(model: GroupSums) -> list[Located]:
    """For each variable, the p-value of the worst product that it is part of."""
    return _tests(model)[1]


def _tests(model: GroupSums) -> tuple[ModelTest, list[Located]]:
    """Each variable is multiplied by the sum of each group of others: by each other, if few.

    Only the products that differ most get the costly test, but its p-value allows for them all.
    """
    partners = model.evaluate(_partners, model.sums, model.count)
    suspects = model.swept(Sweep(_suspects, _worst_of_all), partners)
    return model.evaluate(_judged, partners, suspects, model.numbers, model.count, model.one)


def _partners(layout: Layout, sums: Array, count: Array) -> _Partners:
    num_groups, n = sums.shape[2], layout.times.ends.astype(sums.dtype)[..., None]
    centred = xp.where(layout.in_use[..., None], sums - sums.sum(axis=1, keepdims=True) / n, 0)
    sizes = (count + num_groups - 1 - xp.arange(num_groups, dtype=xp.int32)) // num_groups
    squares = (centred**2).sum(axis=(0, 1))
    memory = (centred[:, 1:] * centred[:, :-1]).sum(axis=(0, 1)) / squares
    return _Partners(centred, sizes, squares, memory)


def _suspects(draws: Array, numbers: Array, lengths: Array, partners: _Partners) -> _Suspects:
    layout, num_groups = Layout.of(len(draws), draws.shape[1], lengths), len(partners.sizes)
    levels, members = layout.levels(draws), members_of(numbers, num_groups)
    n = xp.broadcast_to(layout.times.ends, (len(levels), 1)).astype(xp.float32)
    centring = levels.sum(axis=1) ** 2 / n
    squares = xp.inner_over_draws(levels, levels) - centring
    lagged = xp.inner_over_draws(levels[:, 1:], levels[:, :-1]) - centring
    products = xp.matmul(levels.transpose(0, 2, 1), partners.sums)
    means, n = (products - squares[..., None] * members[None]) / n[..., None], n[..., None]
    between = (n * (means - (n * means).sum(axis=0, keepdims=True) / n.sum()) ** 2).sum(axis=0)

    variance = squares.sum(axis=0)[:, None]
    rho = lagged.sum(axis=0)[:, None] / variance * partners.memory[None]
    spreads = between / variance / partners.variance[None] * (1 - rho) / (1 + rho)
    # Two variables that are each alone in their group make one pair.
    groups, sizes = xp.arange(num_groups, dtype=xp.int32)[None], partners.sizes[None]
    is_alone = (members * (sizes == 1).astype(xp.float32)).sum(axis=1, keepdims=True) > 0
    is_twin = is_alone & (sizes == 1) & (groups >= numbers[:, None])
    is_pair = (numbers[:, None] >= 0) & (sizes > 0) & ~is_twin & (spreads > 0)
    spreads = xp.pad(xp.where(is_pair, spreads, 0).ravel(), (0, _NUM_SUSPECTS))
    chosen = xp.largest(spreads, _NUM_SUSPECTS)
    rows = xp.minimum(chosen // num_groups, len(numbers) - 1)
    own = xp.take(numbers, rows), chosen % num_groups, xp.take(levels, rows)
    return _Suspects(xp.take(spreads, chosen), *own)


def _worst_of_all(stacked: _Suspects) -> _Suspects:
    joined = [xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) for x in stacked]
    chosen = xp.largest(joined[0], _NUM_SUSPECTS)
    return _Suspects(*(xp.take(x, chosen) for x in joined))


def _judged(
    layout: Layout,
    partners: _Partners,
    suspects: _Suspects,
    numbers: list[Array],
    count: Array,
    one: Array,
) -> tuple[ModelTest, list[Located]]:
    num_groups, dtype = len(partners.sizes), one.dtype

    def test(own: Array, group: Array, is_member: Array) -> tuple[Array, Located]:
        own = layout.series(own.astype(dtype)).deviations
        others = group.astype(dtype) - xp.where(is_member, own, 0)
        product = layout.series(own * others)
        statistic, pvalue = f_test(product, _tau_of_product(*map(layout.series, (own, others))))
        return statistic, Located.at(pvalue, *farthest_half(product, layout.lengths))

    factors = (
        xp.moveaxis(x, 2, 0) for x in (suspects.levels, xp.take(partners.sums, suspects.group))
    )
    is_member = suspects.number % num_groups == suspects.group
    statistic, (pvalue, place) = xp.vmap(test)(*factors, is_member)
    num_tests = xp.where(count <= num_groups, count * (count - 1) // 2, count * num_groups)
    is_real = (suspects.spread > 0) & ~xp.isnan(pvalue)
    pvalue = xp.where(is_real, num_tests.astype(dtype) * pvalue, xp.inf)
    worst = xp.argmin(pvalue)
    overall = xp.take(xp.where(is_real, statistic, 0), worst), xp.minimum(xp.take(pvalue, worst), 1)
    partner = xp.where(
        xp.take(partners.sizes, suspects.group) == 1, suspects.group, suspects.number
    )

    def of_each(numbers: Array) -> Located:
        flat = numbers.reshape(numbers.size, 1)
        involves = (flat == suspects.number[None]) | (flat == partner[None])
        pvalues = xp.where(involves, pvalue[None], xp.inf)
        is_worst = pvalues == pvalues.min(axis=1, keepdims=True)
        order = np.arange(_NUM_SUSPECTS, dtype=np.int32)[None]
        index = xp.where(is_worst, order, _NUM_SUSPECTS - 1).min(axis=1).reshape(numbers.shape)
        lowest = xp.minimum(pvalues.min(axis=1), 1).reshape(numbers.shape)
        return Located(lowest, xp.where(lowest[None] < 1, xp.take(place.T, index), 0))

    return ModelTest(*overall), list(map(of_each, numbers))


def _tau_of_product(first: Series, second: Series) -> Array:
    """Bartlett's formula. A slow part that is plain in each factor is faint in their product."""
    both = xp.stack([first.values, second.values])
    own, others = xp.vmap(lambda x: autocovariance(first.with_values(x)))(both)
    is_early = xp.arange(first.capacity, dtype=xp.int32) <= first.length // 8
    return 2 * xp.where(is_early, own * others, 0).sum() / (own[0] * others[0]) - 1


def _flags(variable: Variable) -> tuple[Array, Array]:
    return variable.varies, variable.is_finite


def _where_defined(layout: Layout, result: ModelTest, finite: list[Array], count: Array) -> Any:
    is_defined = xp.stack([x.all() for x in finite]).all() & (count > 0) & (layout.kept.min() >= 6)
    return jax.tree.map(lambda x: xp.where(is_defined, x, xp.nan), result)


@for_each_run
def joint_test(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> ModelTest:
    """One test for the whole tree: do the half-chains agree on the dependence between variables?

    It is `mixing_test` on products of coarse ranks: of every pair up to 32 variables, and beyond
    that of each variable with 32 sums of others, so the cost is linear. `statistic` is the F ratio
    of the worst product. If `pvalue` is small, look for modes that differ in a correlation's sign.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 3))
    >>> tied = draws.at[0, :, 1].set(0.6 * draws[0, :, 0] + 0.8 * draws[0, :, 1])
    >>> bool((jd.rhat(tied) < 1.01).all()), bool(jd.joint_test(tied).pvalue < 0.001)
    (True, True)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)

    def compute() -> ModelTest:
        grouping, flags = measure(Statistic(_flags), sample)
        varying, finite = map(list, zip(*flags, strict=True))
        model = GroupSums(sample, grouping, varying)
        return model.evaluate(_where_defined, _tests(model)[0], finite, model.count)

    return in_full_precision(sample, compute)
