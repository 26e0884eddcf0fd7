"""What a verdict needs to know of each variable, beside the statistics of its criterion."""

import math
from typing import NamedTuple

from jax import Array

from jaxdiag._core.series import sample_variance
from jaxdiag._core.uneven import as_sampled
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp
from jaxdiag._verdict.copies import has_copies
from jaxdiag.criteria._base import Bounds, Rule

FEWEST_UNUSUAL_DRAWS = 20
_DRAWS_THAT_SHOW_RARITY = 200
SHORT_CHAIN = 100  # from here on, a sum of lags that the chain's end cuts off misses little
_STANDARD_ERRORS = 3.9
COARSE_IN_FLOAT32 = 2.0**20  # from here on, neighbouring numbers are over a tenth apart


class Readings(NamedTuple):
    """What was measured on one variable, or on a group of them.

    Attributes:
        is_rounded: whether it stands still, but at a value where float32 would hide its moves.
        most_effective, sd: for short chains, the highest ESS that their means allow, and the sd.
    """

    values: dict[str, Array]
    is_finite: Array
    is_constant: Array
    is_nearly_constant: Array
    is_all_nan: Array
    is_rounded: Array
    is_copied: Array
    most_effective: Array
    sd: Array

    @classmethod
    def of(cls, variable: Variable, values: dict[str, Array]) -> "Readings":
        is_constant, is_nearly = variable.is_constant, _is_nearly_constant(variable)
        is_rounded = (is_constant | is_nearly) & _is_coarse(variable)
        flags = variable.is_finite, is_constant, is_nearly, variable.is_all_nan, is_rounded
        is_copied, variable = has_copies(variable), as_sampled(variable)
        one = xp.ones_like(variable.range[0], variable.dtype)
        is_short = variable.raw.length < SHORT_CHAIN
        ceiling = xp.if_any(is_short, lambda: ess_ceiling(variable), (math.inf * one, one))
        return cls(values, *flags, is_copied, *ceiling)

    def falls_short_of(self, rule: Rule, bounds: Bounds) -> Array:
        """Whether the chains are too short to support the ESS that `rule` would vouch for."""
        wanted = xp.asarray(rule._ess_wanted(bounds, self.sd)).astype(self.sd.dtype)
        return self.most_effective < wanted


def _is_coarse(variable: Variable) -> Array:
    lowest, highest = variable.range
    if lowest.dtype != xp.float32:
        return xp.zeros_like(variable.is_finite)
    return xp.maximum(lowest, -highest) >= COARSE_IN_FLOAT32


def _is_nearly_constant(variable: Variable) -> Array:
    """Ranks make so few unusual draws look independent, wherever they lie."""
    raw, num_asked = variable.raw, 2 * FEWEST_UNUSUAL_DRAWS - 1
    if raw.values.size < _DRAWS_THAT_SHOW_RARITY:
        return xp.zeros_like(variable.is_finite)
    # If it is, the commonest value has the majority among any that many draws.
    few = raw.values[:, : -(-num_asked // raw.num_chains)].ravel()[:num_asked]
    usual = xp.sort_where(xp.stop_gradient(few), None)[num_asked // 2]
    differs = raw.with_values(xp.is_less(raw.values, usual) | xp.is_less(usual, raw.values))
    is_rare = xp.total(differs.masked(False)) < FEWEST_UNUSUAL_DRAWS
    return is_rare & (variable.count >= _DRAWS_THAT_SHOW_RARITY)


def ess_ceiling(variable: Variable) -> tuple[Array, Array]:
    """The ESS that the spread of whole chains' means allows, given any doubt, and the sd.

    Geyer's sum ends with the chain, so it credits a short chain that never moves with up to five
    effective draws. Under 12 draws it takes in no lag at all, and one chain can vouch for nothing.
    """
    # Not `unit`, which would be cached within the branch that this runs in.
    lowest, highest = (end.astype(variable.dtype) for end in variable.range)
    values, width = xp.stop_gradient(variable.raw.values).astype(variable.dtype), highest - lowest
    series = variable.raw.with_values((values - lowest) / width)
    m, n, variance = series.num_chains, series.n, series.variance
    if m == 1:
        return xp.where(n < 12, 0, xp.inf + variance), width * xp.sqrt(variance)
    estimate = m * variance / sample_variance(series.masked().sum(axis=1) / n)
    chance = (1 + _STANDARD_ERRORS * math.sqrt(2 / (9 * (m - 1)))) ** 3  # Wilson and Hilferty
    is_refuted = (n < 12) | (chance * estimate < series.size / (n - 8))
    return xp.where(is_refuted, estimate, chance * estimate), width * xp.sqrt(variance)
