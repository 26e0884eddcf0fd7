"""Can importance weights be trusted, or do a few draws carry them all?"""

from dataclasses import replace

from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.pareto import khat_of
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.measure import measure
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops import xp

HIGHEST_KHAT = 0.7
_FEWEST_THAT_SHARE = 100  # the total is at least this many times the heaviest weight


def weights_khat(sample: Draws) -> Array:
    """The Pareto k-hat of the heaviest of the sample's weights."""
    logs = replace(sample, leaves=[sample.log_weights], axes=[(0, 1)], log_weights=None)
    return measure(Statistic(_khat_of_logs), logs)[1][0]


def _khat_of_logs(logs: Variable) -> Array:
    masked = logs.raw.masked(-xp.inf)
    weights = xp.exp(masked - xp.highest(masked))
    khat = khat_of(Variable(logs.raw.with_values(weights)), "right", 1.0)
    # Tied weights have no tail to fit: either they are bounded, or all but a few are as good as 0.
    is_spread = weights.sum() >= xp.minimum(logs.raw.size / 2, _FEWEST_THAT_SHARE)
    untailed = xp.where(is_spread, -xp.inf, xp.inf).astype(khat.dtype)
    return xp.where(xp.isnan(khat) | ~xp.isfinite(weights.sum()), untailed, khat)
