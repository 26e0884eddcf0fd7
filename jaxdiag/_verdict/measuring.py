"""Measure what a criterion needs, in one pass over the draws."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxdiag._core.places import value_of
from jaxdiag._core.uneven import as_sampled
from jaxdiag._core.variable import Variable
from jaxdiag._draws.sample import Sample
from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.measure import conclude, measure
from jaxdiag._execute.results import as_jax
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops import xp
from jaxdiag._util.progress import Report
from jaxdiag._verdict.judge import judge, misses
from jaxdiag._verdict.readings import Readings
from jaxdiag.criteria._base import Extent, Rules, SampleRule, VariableRule


def verdict_fields(sample: Sample, rules: Rules, report: Report | None = None) -> dict[str, Any]:
    """The arrays of a `Verdict` on the draws alone."""
    measured = measure(Statistic(_read), sample, rules.of_kind(VariableRule), report=report)
    return judged(sample, rules, *measured)


def check_in_passing(sample: Sample, rules: Rules, is_final: Array) -> dict[str, Any]:
    """A verdict's arrays, of which only `converged` is reliable, unless it passes or `is_final`.

    Most checks of a run fail, and one failing variable is enough to know that.
    """
    statistic = Statistic(_look_for_failure, (("num_variables", sample.num_variables),))
    operands = rules.of_kind(VariableRule), is_final
    return as_jax(judged(sample, rules, *measure(statistic, sample, *operands, until=_is_decisive)))


def must_fail(part: Sample, rules: Rules, num_variables: int) -> bool:
    """Whether `part`, some of the `num_variables` of concrete draws, rules out a pass."""
    statistic = Statistic(_look_for_failure, (("num_variables", num_variables),))
    _, readings = measure(statistic, part, rules.of_kind(VariableRule), np.False_)
    return any(x.is_decisive.any() for x in readings)


def judged(sample: Sample, rules: Rules, grouping: Grouping, readings: list[Readings]) -> Any:
    unweighted = sample if sample.log_weights is None else replace(sample, log_weights=None)
    joint = {
        name: rule._evaluate(sample if rule._takes == "weights" else unweighted)
        for name, rule in rules.of_kind(SampleRule).items()
    }
    return conclude(judge, (grouping, sample.num_chains), readings, rules, joint, sample.shortest)


def values_of(variable: Variable, rules: dict[str, Any]) -> dict[str, Any]:
    plain = as_sampled(variable)
    values = {
        name: rule._measure(variable if rule._takes == "weights" else plain)
        for name, rule in rules.items()
    }
    return variable.where_defined(values)


def _read(variable: Variable, rules: dict[str, VariableRule]) -> Readings:
    return Readings.of(variable, values_of(variable, rules))


def _look_for_failure(
    variable: Variable, rules: dict[str, VariableRule], is_final: Array, num_variables: int
) -> Readings:
    readings, raw = _read(variable, rules), variable.raw
    # A limit that is shared among variables is loosest if all of them vary.
    extent = Extent(raw.num_chains, xp.asarray(raw.length), xp.float32(num_variables))
    fails = readings.is_copied
    for name, rule in rules.items():
        fails |= misses(value_of(readings.values[name]), rule._bounds(extent)) & (
            rule._tolerated_share() == 0
        )
    return readings._replace(is_decisive=fails & ~is_final)


def _is_decisive(readings: Any) -> Array:
    return readings.is_decisive
