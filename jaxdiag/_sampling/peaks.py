"""A health check for short chains: whether they are still finding their way into a narrow peak.

Those that have arrived are too few to move any variable's ranks, but their log density stands out.
"""

from typing import Any

from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.ess import ess_mean_of
from jaxdiag._diagnostics.short_chains import level_pvalue
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._ops import xp

NAME = "the log density"  # among the `unmixed`
WARNING = (
    "The log density drifts or mixes slowly, as when chains are still finding a narrow peak or a "
    'long tail. Raise max_steps, or try method="nuts".'
)
_TOP, _LEVEL = 0.9, 0.003
_ESS_PER_CHAIN = 3  # chains that never leave their places have about half as much


def is_unsteady(logdensity: Array, num_draws: Any) -> Array:
    """Whether it drifts or mixes slowly, as a whole or in its top tenth."""
    return per_variable(_of_variable, Draws.of(logdensity, num_draws, 0))


def _of_variable(variable: Variable) -> Array:
    def fails(floor: Array) -> Array:
        own = Variable(raw.with_values(xp.maximum(raw.values, floor)))
        is_slow = ess_mean_of(own) < _ESS_PER_CHAIN * raw.num_chains
        return own.varies & (is_slow | (level_pvalue(own.unit) < _LEVEL))

    raw = variable.raw
    return xp.vmap(fails)(xp.stack([variable.range[0], variable.quantile(_TOP)])).any()
