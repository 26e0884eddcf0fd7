"""R-hat-infinity: do the chains agree on every quantile?"""

from functools import reduce
from operator import add

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdiag._core.fisher import f_quantile
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree

_MOST_COUNTED = 8  # chains; beyond that a second sort is cheaper than a count for each
_REFERENCE_ESS, _REFERENCE_ESS_PER_CHAIN = 300, 40


def rhat_infinity_of(variable: Variable) -> Array:
    """Chains of unequal length count by their draws."""
    ranking, raw = variable.whole_ranking, variable.raw
    m, n = raw.num_chains, raw.length
    places = xp.arange(ranking.order.size, dtype=xp.int32)
    squares = _by_counting if m <= _MOST_COUNTED else _by_sorting
    between, within = (x[:-1] for x in squares(ranking.order, raw, variable.dtype))
    ends_run = xp.is_less(ranking.rising[:-1], ranking.rising[1:]) & (places[1:] < raw.count)
    # Unless each chain lies wholly on one side, `within` is at least 1/2.
    ratios = xp.where(within < 0.25, xp.inf, between / within)
    return xp.where((n > 1) & (m > 1), xp.sqrt(1 + xp.where(ends_run, ratios, 0).max()), xp.nan)


def _by_counting(order: Array, raw: Series, dtype: DTypeLike) -> tuple[Array, Array]:
    """Up to each draw in rising order, the squares between the chains' counts and within them."""
    m, capacity = raw.values.shape
    starts = capacity * xp.arange(m, dtype=xp.int32)[:, None]
    counts = xp.vmap(xp.running_count)((order[None] >= starts) & (order[None] < starts + capacity))
    shares = xp.arange(1, order.size + 1, dtype=dtype) / xp.asarray(raw.count).astype(dtype)
    lengths = xp.broadcast_to(raw.ends[:, 0], (m,)).astype(dtype)
    rows = [(counts[i].astype(dtype), lengths[i], 1 / lengths[i]) for i in range(m)]
    between = reduce(add, ((own - n * shares) ** 2 * inverse for own, n, inverse in rows))
    return between, reduce(add, (own * (n - own) * inverse for own, n, inverse in rows))


def _by_sorting(order: Array, raw: Series, dtype: DTypeLike) -> tuple[Array, Array]:
    (m, capacity), places = raw.values.shape, xp.arange(order.size, dtype=xp.int32)
    by_chain = xp.sort(xp.put(places, order).reshape(m, capacity), axis=1)
    # Each draw raises the square of its chain's count, and that of the total, by an odd number.
    own, total = 2 * xp.put(places % capacity, by_chain.ravel()) + 1, 2 * places + 1
    n = xp.take(raw.ends[:, 0], order // capacity % len(raw.ends))
    # In units that keep the sums whole numbers, and so exact, if the chains are equal.
    unit, count = (xp.asarray(x).astype(dtype) for x in (raw.length, raw.count))
    weights = unit / n.astype(dtype)
    between = xp.cumsum(m * own.astype(dtype) * weights - total.astype(dtype) * (m * unit / count))
    return between / (m * unit), xp.cumsum((n - own).astype(dtype) * weights) / unit


def reference_ess(num_chains: int) -> int:
    return max(_REFERENCE_ESS, _REFERENCE_ESS_PER_CHAIN * num_chains)


def rhat_infinity_limit(num_chains: int, level: Array) -> Array:
    """What converged chains with a modest ESS exceed with probability `level`.

    At one quantile the excess is chi-squared. All quantiles are about `15 + 7 m` chances, which
    gives the 5% points of Moins et al.
    """
    freedom = np.float32(max(num_chains - 1, 1))
    chance = xp.asarray(level / (15 + 7 * num_chains), xp.float32)
    chi_square = freedom / f_quantile(chance, np.float32(np.inf), freedom)
    return xp.sqrt(1 + chi_square / reference_ess(num_chains))


@for_each_run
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
    return per_variable(rhat_infinity_of, Draws.of(draws, num_draws, chain_axis, draw_axis))
