"""R-hat-infinity: do the chains agree on every quantile?"""

from functools import reduce
from operator import add

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdiag._core.fisher import f_quantile
from jaxdiag._core.series import Count
from jaxdiag._core.variable import Variable
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.apply import per_variable
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree

_MOST_COUNTED = 8  # chains; beyond that a second sort is cheaper than a count for each
_REFERENCE_ESS, _REFERENCE_ESS_PER_CHAIN = 300, 40


def rhat_infinity_of(variable: Variable) -> Array:
    ranking, raw = variable.whole_ranking, variable.raw
    m, n = raw.num_chains, raw.length
    places = xp.arange(ranking.order.size, dtype=xp.int32)
    squares = _by_counting if m <= _MOST_COUNTED else _by_sorting
    between, within = (x[:-1] for x in squares(ranking.order, m, n, variable.dtype))
    ends_run = xp.is_less(ranking.rising[:-1], ranking.rising[1:]) & (places[1:] < raw.count)
    # Unless each chain lies wholly on one side, `within` is at least `n - 1`.
    is_split = 2 * within < raw.n.astype(variable.dtype) - 1
    ratios = xp.where(is_split, xp.inf, between / (m * within))
    return xp.where((n > 1) & (m > 1), xp.sqrt(1 + xp.where(ends_run, ratios, 0).max()), xp.nan)


def _by_counting(order: Array, m: int, n: Count, dtype: DTypeLike) -> tuple[Array, Array]:
    """Up to each draw in rising order, the squares between the chains' counts and within them."""
    capacity, total = order.size // m, xp.arange(1, order.size + 1, dtype=xp.int32)
    starts = capacity * xp.arange(m, dtype=xp.int32)[:, None]
    counts = xp.vmap(xp.running_count)((order[None] >= starts) & (order[None] < starts + capacity))
    rows = [counts[chain] for chain in range(m)]
    between = reduce(add, ((m * own - total).astype(dtype) ** 2 for own in rows)) / m
    return between, reduce(add, (own.astype(dtype) * (n - own).astype(dtype) for own in rows))


def _by_sorting(order: Array, m: int, n: Count, dtype: DTypeLike) -> tuple[Array, Array]:
    capacity, places = order.size // m, xp.arange(order.size, dtype=xp.int32)
    by_chain = xp.sort(xp.put(places, order).reshape(m, capacity), axis=1)
    # Each draw raises the square of its chain's count, and that of the total, by an odd number.
    own, total = 2 * xp.put(places % capacity, by_chain.ravel()) + 1, 2 * places + 1
    return xp.cumsum((m * own - total).astype(dtype)), xp.cumsum((n - own).astype(dtype))


def rhat_infinity_limit(num_chains: int, level: Array) -> Array:
    """What converged chains with a modest ESS exceed with probability `level`.

    At one quantile the excess is chi-squared. All quantiles are about `15 + 7 m` chances, which
    gives the 5% points of Moins et al.
    """
    freedom = np.float32(max(num_chains - 1, 1))
    chance = xp.asarray(level / (15 + 7 * num_chains), xp.float32)
    chi_square = freedom / f_quantile(chance, np.float32(np.inf), freedom)
    return xp.sqrt(1 + chi_square / max(_REFERENCE_ESS, _REFERENCE_ESS_PER_CHAIN * num_chains))


def rhat_infinity(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """The largest R-hat of `draws <= x` over all `x`, on unsplit chains. One value per component.

    It sees chains that differ in shape although their centres and spreads agree. For four chains,
    above about 1.02 run longer or look for modes; `RhatInfinity()` picks the limit for a model.

    Moins, Arbel, Dutfoy and Girard (2022), arXiv:2205.06694.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.rhat_infinity(draws) < 1.02), float(jd.rhat_infinity(draws.at[0].add(99)))
    (True, inf)
    """
    return per_variable(rhat_infinity_of, Sample.of(draws, num_draws, chain_axis, draw_axis))
