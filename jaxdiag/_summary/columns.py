"""The columns of a summary, for one variable and from one sort."""

from jax import Array

from jaxdiag._core.angle import TURN, Angle
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.ess import ess_bulk_of, ess_tail_of
from jaxdiag._diagnostics.hdi import Coverage, hdi_of
from jaxdiag._diagnostics.mcse import mcse_mean_of, mcse_sd_of, sd_of
from jaxdiag._diagnostics.rhat import nested_rhat_of, rhat_of
from jaxdiag._execute.apply import at_each
from jaxdiag._ops import xp

Nesting = tuple[int, str]  # the number of superchains, and the kind of nested R-hat


def of_variable(
    variable: Variable,
    probs: Array,
    coverage: Coverage | None = None,
    nesting: Nesting | None = None,
) -> dict[str, Array]:
    estimates = {
        "mean": variable.from_unit(variable.unit.mean),
        "sd": sd_of(variable),
        **_intervals(variable, probs, coverage),
    }
    errors = {"mcse_mean": mcse_mean_of(variable), "mcse_sd": mcse_sd_of(variable)}
    return _where_defined(variable, estimates, errors | _mixing(variable, nesting))


def of_angle(
    variable: Variable, probs: Array, coverage: Coverage | None, nesting: Nesting | None
) -> dict[str, Array]:
    """Ranks and quantiles are those of the deviations. The errors come from the delta method."""
    angle = Angle(variable)
    length, intervals = 1 - angle.variance, _intervals(angle.deviations, probs, coverage, TURN)
    locations = {"mean": xp.zeros_like(angle.mean), **intervals}
    estimates = {name: angle.as_stored(x) for name, x in locations.items()} | {"sd": angle.sd}
    errors = {
        "mcse_mean": mcse_mean_of(angle.sines) / length,
        "mcse_sd": mcse_mean_of(angle.versines) / (length * angle.sd),
    }
    return _where_defined(variable, estimates, errors | _mixing(angle.deviations, nesting))


def _intervals(
    variable: Variable, probs: Array, coverage: Coverage | None, period: float | None = None
) -> dict[str, Array]:
    found = {"quantiles": at_each(Variable.quantile, variable, probs)}
    return found if coverage is None else found | {"hdi": hdi_of(variable, coverage, period)}


def _mixing(variable: Variable, nesting: Nesting | None) -> dict[str, Array]:
    found = {
        "ess_bulk": ess_bulk_of(variable),
        "ess_tail": ess_tail_of(variable),
        "rhat": rhat_of(variable),
    }
    return found if nesting is None else found | {"rhat_nested": nested_rhat_of(variable, *nesting)}


def _where_defined(
    variable: Variable, estimates: dict[str, Array], diagnostics: dict[str, Array]
) -> dict[str, Array]:
    """A constant has a mean and quantiles, although it has no diagnostics."""
    exists = variable.is_finite & (variable.raw.length > 0)
    estimates = {name: xp.where(exists, value, xp.nan) for name, value in estimates.items()}
    return estimates | variable.where_defined(diagnostics)
