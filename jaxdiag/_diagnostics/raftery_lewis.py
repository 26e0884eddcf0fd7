"""Raftery and Lewis's run length: how many draws does a quantile need?"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_chain
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.grid import Caption
from jaxdiag._util.trees import PyTree


class RafteryLewisResult(NamedTuple):
    burn_in: PyTree
    total: PyTree
    minimum: PyTree
    dependence: PyTree
    thin: PyTree

    def _caption(self) -> Caption:
        return Caption("Raftery-Lewis run length", per_chain=True)


def raftery_lewis_options(q: float, r: float, s: float, eps: float) -> dict[str, Any]:
    given = {"q": q, "r": r, "s": s, "eps": eps}
    return {name: options.inside(name, value, 0, 1) for name, value in given.items()}


def independent_draws_needed(q: float, r: float, s: float) -> int:
    return math.ceil(q * (1 - q) * _precision(r, s))


def raftery_lewis_of(
    chain: Variable, q: float, r: float, s: float, eps: float
) -> RafteryLewisResult:
    minimum = independent_draws_needed(q, r, s)
    thin, pairs = _thin_until_markov(chain.at_most_quantile(q), chain.dtype)
    up, down = pairs[0, 1] / pairs[0].sum(), pairs[1, 0] / pairs[1].sum()
    moves = up + down  # 1 less the second eigenvalue of the transition matrix
    log_decay = xp.log1p(-xp.minimum(moves, 2 - moves))
    burn_in = thin * xp.ceil(xp.log(eps * moves / xp.maximum(up, down)) / log_decay)
    total = burn_in + thin * xp.ceil(up * down * (2 - moves) * _precision(r, s) / moves**3)
    is_known = (chain.unit.n >= float(minimum)) & xp.isfinite(total)
    burn_in, total, thin = (xp.where(is_known, x, xp.nan) for x in (burn_in, total, thin))
    return RafteryLewisResult(
        burn_in, total, xp.full_like(total, float(minimum)), total / float(minimum), thin
    )


def _precision(r: float, s: float) -> float:
    return (NormalDist().inv_cdf((1 + s) / 2) / r) ** 2


def _thin_until_markov(flags: Series, dtype: Any) -> tuple[Array, Array]:
    """The least thinning at which BIC prefers a first-order chain, and its counts of pairs."""
    states = flags.values[0].astype(xp.int32)
    time = xp.arange(flags.capacity, dtype=xp.int32)

    def try_next(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, is_open, thin, pairs = carry
        length = (flags.length + k - 1) // k
        y = xp.take(states, xp.where(time < length, time * k, 0))
        codes = xp.where(time[2:] < length, 4 * y[:-2] + 2 * y[1:-1] + y[2:], -1)
        triples = xp.count_codes(codes, 8).reshape(2, 2, 2).astype(dtype)
        first_pair = (xp.arange(4, dtype=xp.int32) == 2 * y[0] + y[1]).reshape(2, 2)
        found = is_open & (length > 3) & (_second_order_gain(triples) < 2 * xp.log(triples.sum()))
        thin = xp.where(found, k.astype(dtype), thin)
        pairs = xp.where(found, triples.sum(axis=0) + first_pair.astype(dtype), pairs)
        return k + 1, is_open & ~found & (length > 3), thin, pairs

    unknown = xp.full_like(states[0], xp.nan, dtype)
    start = (xp.int32(1), xp.isnan(unknown), unknown, unknown + xp.zeros((2, 2), dtype))
    return xp.while_any(lambda carry: carry[1], try_next, start)[2:]


def _second_order_gain(triples: Array) -> Array:
    """The likelihood-ratio statistic of a second-order chain against a first-order one."""
    before, after = triples.sum(axis=2, keepdims=True), triples.sum(axis=0, keepdims=True)
    fitted = before * after / triples.sum(axis=(0, 2), keepdims=True)
    return 2 * xp.sum(xp.where(triples > 0, triples * xp.log(triples / fitted), 0))


@for_each_run
def raftery_lewis(
    draws: PyTree,
    *,
    q: float = 0.025,
    r: float = 0.005,
    s: float = 0.95,
    eps: float = 0.001,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> RafteryLewisResult:
    """How long each chain must be, to pin the probability below its `q` quantile within `r`.

    Every field is shaped `(chain, *event)`. Run `total` steps, of which `burn_in` are discarded.
    `minimum` is what independent draws would need, and the rest is NaN for a shorter chain. A
    `dependence`, `total / minimum`, above 5 calls for reparameterising. `thin` is the spacing at
    which the indicator behaves as a Markov chain.

    Args:
        q, r: the probability of the quantile, and the error allowed in it.
        s: the probability of being within that error.
        eps: how close to stationary the indicator must be after `burn_in`.

    Raftery and Lewis (1992), Bayesian Statistics 4.

    >>> result = jd.raftery_lewis(jax.random.normal(jax.random.key(0), (5000,)))
    >>> int(result.minimum), bool(result.dependence < 1.2)
    (3746, True)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return per_chain(raftery_lewis_of, sample, **raftery_lewis_options(q, r, s, eps))
