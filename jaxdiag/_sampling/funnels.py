"""A health check for a funnel: a tail in which the step is too long, so that chains stay out.

They can do so for thousands of steps without a divergence, and then pass with the tail cut off.
But on the way there, ever more of their proposals are rejected.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._ops import xp
from jaxdiag._sampling.blocks import flat
from jaxdiag._sampling.reports import acceptance_rates, divergence_name
from jaxdiag._util.trees import PyTree

NONE_DROPPED = -1
_TAIL, _FEWEST_DRAWS = 0.05, 200
_FAR_TAIL, _MANY_CHAINS = 0.005, 512  # so many have draws enough to look there
_STEEP = 3  # times the rejections in the middle
_LAG, _LINGERING = 3, 0.3  # steps, after which over that share of the draws is still in a neck
# Of `far_rejections`. A false alarm ends a run that cannot retry, and else only costs a retry.
_WITHOUT_RETRIES, _AT_FIRST, _ON_A_RETRY = 2.0, 1.0, 0.5


def acceptance_of(stats: dict[str, Array]) -> Array | None:
    """That of a Hamiltonian sampler, which is one that reports divergences."""
    return acceptance_rates(stats) if divergence_name(stats) else None


def far_rejections(thin: Any, stored: tuple[PyTree, Array], num_draws: Any) -> Array:
    """Per component, the rate of rejection to expect in a tail's farthest 0.5%, if it is a neck.

    It is extrapolated from the middle and the farthest 5%. From 1 on, no chain gets there. Many
    chains see that tail itself, and its rate counts double, since they may be stuck short of it.

    Args:
        stored: the draws, and the acceptance rate of the step that gave each.
    """
    draws = Draws.of(stored[0], num_draws, 0)
    return flat(per_variable(_of_variable, draws, draws.per_draw("acceptance", stored[1]), thin))


def is_funnel(rejections: Array, dropped: Array | None) -> Array:
    """Also by what the `dropped` attempts found, since a retry can stay out by luck."""
    if dropped is None:
        return rejections > _WITHOUT_RETRIES
    limit = xp.where(dropped == NONE_DROPPED, _AT_FIRST, _ON_A_RETRY).astype(np.float32)
    return xp.fmax(rejections, dropped) > limit


def carried(rejections: Array, dropped: Array, shortening: float) -> Array:
    """What is to be expected of a shorter step. Rejections grow as its square."""
    return xp.fmax(xp.fmax(rejections, dropped), 0) * shortening**2


def _of_variable(variable: Variable, acceptance: Array, thin: Array) -> Array:
    raw, values = variable.raw, variable.raw.values.astype(variable.dtype)
    rejection = 1 - xp.nan_to_num(raw.alongside(acceptance).astype(variable.dtype))

    def total(values: Array) -> Array:
        return raw.sum_over_chains(values.sum(axis=1))

    def within(is_in: Array) -> Array:
        """The rate of rejection there, and the share of its draws that are still there later."""
        weights = raw.with_values(is_in.astype(variable.dtype)).masked()
        stay = xp.where(thin > 1, *(total(weights[:, k:] * weights[:, :-k]) for k in (1, _LAG)))
        return xp.stack([total(weights * rejection), stay]) / total(weights)

    tail = _FAR_TAIL if raw.num_chains >= _MANY_CHAINS else _TAIL
    low, lower, upper, high = map(variable.quantile, (tail, 0.25, 0.75, 1 - tail))
    middle = within((values >= lower) & (values <= upper))[0]
    left, right = within(values <= low), within(values >= high)
    worse = xp.where(left[0] > right[0], left, right)
    # In few dimensions any tail has more rejections. A neck is on one side, and holds the chains.
    is_neck = (worse[0] > 2 * xp.minimum(left[0], right[0])) & (worse[1] > _LINGERING)
    is_steep = (worse[0] > _STEEP * middle) & (middle > 0) & (raw.count >= _FEWEST_DRAWS)
    growth = 2 if tail == _FAR_TAIL else worse[0] / middle
    return xp.where(is_neck & is_steep, worse[0] * growth, 0)
