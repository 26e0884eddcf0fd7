"""Where does the sampler diverge?"""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.ranks import Ranking
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._draws.holders import divergent_draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree


def _distance(variable: Variable, divergent: Array) -> Array:
    raw, ranking = variable.raw, Ranking.of(variable.raw)
    flags = raw.with_values((raw.alongside(divergent) > 0).astype(xp.int32)).masked().ravel()
    # A draw that is not in use may tie with the highest, but no run of ties ends within it.
    seen = xp.cumsum(xp.take(flags, ranking.order), dtype=xp.int32)
    places = xp.arange(1, seen.size, dtype=xp.int32)
    ends_run = xp.is_less(ranking.rising[:-1], ranking.rising[1:]) & (places < raw.count)
    of_divergent, of_others = (
        below.astype(variable.dtype) / total.astype(variable.dtype)
        for below, total in ((seen[:-1], seen[-1]), (places - seen[:-1], raw.count - seen[-1]))
    )
    return xp.highest(xp.where(ends_run, abs(of_divergent - of_others), 0))


def divergence_sources_of(sample: Draws, flags: Any) -> PyTree:
    return per_variable(_distance, sample, sample.per_draw("divergent", flags))


@for_each_run
def divergence_sources(
    run: Any,
    divergent: ArrayLike | None = None,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """How far the divergent draws lie from the rest, from 0 to 1. One value per component.

    It is the Kolmogorov-Smirnov distance, and NaN without divergences. The highest values show what
    to reparameterise. Among `k` independent divergences, chance alone gives about `1 / sqrt(k)`.

    Args:
        run: a `Run`, a `Chains`, or NumPyro's or ArviZ's object. Other draws need `divergent`.
        divergent: a flag for each `(chain, draw)`.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> (jd.divergence_sources(draws, draws[..., 1] < -2) > 0.5).tolist()
    [False, True]
    """
    sample = Draws.of(run, num_draws, chain_axis, draw_axis, takes="lengths")
    flags = divergent_draws(sample.holder) if divergent is None else divergent
    if flags is None:
        raise ValueError(
            "These draws do not say which of them diverged. Pass the run or the file that has the "
            "sampler's statistics, or divergent=, a flag for each (chain, draw)."
        )
    return divergence_sources_of(sample, flags)
