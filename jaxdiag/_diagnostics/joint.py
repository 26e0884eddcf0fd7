"""Do the chains agree on how the variables depend on each other?"""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.places import Located, farthest_half
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._core.whitening import Model
from jaxdiag._diagnostics.mixing import f_test
from jaxdiag._diagnostics.results import ModelTest
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.whole_model import normal_scores, whole_model
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree

_MOST_GROUPS, _NUM_SUSPECTS = 32, 16


class _Suspects(NamedTuple):
    """Products that were tested. `involves` has a row for each, with a flag per variable."""

    statistic: Array
    pvalue: Array
    place: Array
    involves: Array


def _suspects(model: Model) -> _Suspects:
    """Each variable is multiplied by the sum of each group of others: by each other, if few.

    Only the products that differ most get the costly test, but its p-value allows for them all.
    """
    scores, dtype = model.unit, model.unit.dtype
    num_groups, count = min(scores.shape[2], _MOST_GROUPS), model.varies.sum(dtype=dtype)
    groups = (xp.cumsum(model.varies, dtype=xp.int32) - 1) % num_groups
    is_member = groups[:, None] == xp.arange(num_groups, dtype=xp.int32)[None]
    members = (is_member & model.varies[:, None]).astype(dtype)
    sums, sizes = xp.matmul(scores, members[None]), members.sum(axis=0, keepdims=True)
    is_pair = model.varies[:, None] & (sizes > members)
    spreads = xp.where(is_pair, _spreads(model, sums, members), -1).ravel()
    chosen = xp.argsort(-spreads)[:_NUM_SUSPECTS].astype(xp.int32)
    rows, columns = chosen // num_groups, chosen % num_groups
    own = xp.take(scores, rows)
    others = xp.take(sums, columns) - own * xp.take(members.ravel(), chosen)[None, None]

    def test(both: Array) -> tuple[Array, Located]:
        first, second = (Series(x, model.length) for x in (both[: len(own)], both[len(own) :]))
        product = Variable(first.with_values(first.values * second.values))
        statistic, pvalue = f_test(product.scores, _tau_of_product(first.split(), second.split()))
        pvalue = xp.where(product.varies, pvalue, 1)
        return statistic, Located.at(pvalue, *farthest_half(product.scores, model.length))

    statistic, (pvalue, place) = xp.map_variables(test, xp.concatenate([own, others]))
    num_tests = xp.where(count <= num_groups, count * (count - 1) / 2, count * num_groups)
    is_real = xp.take(is_pair.ravel(), chosen) & ~(pvalue == 1)
    partners = xp.take(xp.where(sizes == 1, members, 0), columns).T > 0
    involves = partners | (rows[:, None] == xp.arange(scores.shape[2], dtype=xp.int32)[None])
    pvalue = xp.where(is_real, num_tests * pvalue, xp.inf)
    return _Suspects(xp.where(is_real, statistic, 0), pvalue, place, involves)


def _tau_of_product(first: Series, second: Series) -> Array:
    """Bartlett's formula. A slow part that is plain in each factor is faint in their product."""
    terms = autocovariance(first) * autocovariance(second)
    is_early = xp.arange(first.capacity, dtype=xp.int32) <= first.length // 8
    return 2 * xp.where(is_early, terms, 0).sum() / terms[0] - 1


def _spreads(model: Model, sums: Array, members: Array) -> Array:
    """For each variable and group, how far the half-chains' mean products differ, roughly."""
    scores, half = model.unit, model.length // 2
    time = xp.arange(scores.shape[1], dtype=xp.int32)[None, :, None]
    totals = []
    for is_in_half in (time < half, time >= model.length - half):
        squares = xp.where(is_in_half, scores**2, 0).sum(axis=1)[:, :, None] * members[None]
        totals.append(xp.matmul(scores.transpose(0, 2, 1), xp.where(is_in_half, sums, 0)) - squares)

    def size_and_memory(x: Array) -> tuple[Array, Array]:
        size = xp.maximum((x**2).sum(axis=(0, 1)), 1e-20)
        return size, (x[:, 1:] * x[:, :-1]).sum(axis=(0, 1)) / size

    (own_size, own_memory), (size, memory) = size_and_memory(scores), size_and_memory(sums)
    rho = own_memory[:, None] * memory[None]
    return (
        xp.concatenate(totals).var(axis=0) / own_size[:, None] / size[None] * (1 - rho) / (1 + rho)
    )


def _joint_test(model: Model) -> ModelTest:
    statistics, pvalues, _, _ = _suspects(model)
    worst = xp.argmin(pvalues)
    return ModelTest(xp.take(statistics, worst), xp.minimum(-xp.highest(-pvalues), 1))


def located_joint(model: Model) -> Located:
    """For each variable, the p-value of the worst product that it is part of."""
    suspects = _suspects(model)
    pvalues = xp.where(suspects.involves, suspects.pvalue[:, None], xp.inf)
    place = xp.take(suspects.place.T, xp.vmap(xp.argmin)(pvalues.T))
    return Located(xp.minimum(-xp.highest(-pvalues, (0,)), 1), place)


def joint_test(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> ModelTest:
    """One test for the whole tree: do the half-chains agree on the dependence between variables?

    It is `mixing_test` on products of normal scores: of every pair up to 32 variables, and beyond
    that of each variable with 32 sums of others, so the cost is linear. `statistic` is the F ratio
    of the worst product. If `pvalue` is small, look for modes that differ in a correlation's sign.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 3))
    >>> tied = draws.at[0, :, 1].set(0.6 * draws[0, :, 0] + 0.8 * draws[0, :, 1])
    >>> bool(jd.check(tied)), bool(jd.joint_test(tied).pvalue < 0.001)
    (True, True)
    """
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis)
    return whole_model(_joint_test, sample, transform=normal_scores)
