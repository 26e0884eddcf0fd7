"""R-hat-infinity: do the chains agree on every quantile?"""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.fisher import f_quantile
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
    # Each draw raises the square of its chain's count, and that of the total, by an odd number.
    own, total = 2 * _earlier_in_chain(ranking.order, m) + 1, 2 * places + 1
    between, within = (xp.cumsum(x.astype(variable.dtype))[:-1] for x in (m * own - total, n - own))
    ends_run = xp.is_less(ranking.rising[:-1], ranking.rising[1:]) & (places[1:] < raw.count)
    # Unless each chain lies wholly on one side, `within` is at least `n - 1`.
    is_split = 2 * within < raw.n.astype(variable.dtype) - 1
    ratios = xp.where(is_split, xp.inf, between / (m * within))
    return xp.where((n > 1) & (m > 1), xp.sqrt(1 + xp.where(ends_run, ratios, 0).max()), xp.nan)


def _earlier_in_chain(order: Array, num_chains: int) -> Array:
    """For each draw in rising order, how many of its own chain come before it."""
    capacity, places = order.size // num_chains, xp.arange(order.size, dtype=xp.int32)
    if num_chains <= _MOST_COUNTED:
        is_own = (order // capacity)[None] == xp.arange(num_chains, dtype=order.dtype)[:, None]
        counts = xp.cumsum(is_own, axis=1, dtype=xp.int32)
        return xp.where(is_own, counts, 0).sum(axis=0, dtype=xp.int32) - 1
    by_chain = xp.sort(xp.put(places, order).reshape(num_chains, capacity), axis=1)
    return xp.put(places % capacity, by_chain.ravel())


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
