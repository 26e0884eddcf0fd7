"""Measure what a criterion needs, in one pass over the draws."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.measure import Grouping, Kernel, measure
from jaxdiag._execute.precision import in_full_precision
from jaxdiag._util.named import with_names
from jaxdiag._util.progress import reporting
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.judge import Readings, judge, misses
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Criterion, Extent, SampleRule, VariableRule, named_rules
from jaxdiag.criteria._modern import NestedRhat, or_default


def check(
    draws: PyTree,
    criterion: Criterion | None = None,
    *,
    progress: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Verdict:
    """Whether the draws meet `criterion`, by default `Rhat(1.01) & BulkEss(400) & TailEss(400)`.

    NaN never passes. A constant component is no obstacle, unless all are constant. `progress`
    shows a bar for draws that are on disk or in the host's memory.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> verdict = jd.check(draws.at[0, :, 1].add(1.0))
    >>> bool(verdict.converged), [jd.Status(code).name for code in verdict.status.tolist()]
    (False, ['PASSED', 'FAILED'])
    """
    criterion = or_default(criterion)
    expects_many_chains = any(isinstance(rule, NestedRhat) for rule in criterion._rules)
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis, warn=not expects_many_chains)
    return check_sample(sample, criterion, progress)


def check_sample(sample: Sample, criterion: Criterion, progress: bool = False) -> Verdict:
    verdict = in_full_precision(sample, lambda: _check(sample, criterion, progress))
    return with_named_fields(verdict, sample)


def with_named_fields(verdict: Verdict, sample: Sample) -> Verdict:
    status, values = with_names((verdict.status, verdict.values), sample.names)
    return replace(verdict, status=status, values=values)


def _check(sample: Sample, criterion: Criterion, progress: bool) -> Verdict:
    with reporting(progress) as report:
        kernel = Kernel(_read, (("criterion", criterion),))
        grouping, readings = measure(kernel, sample, report=report)
    return verdict_on(sample, criterion, grouping, readings)


def check_in_passing(sample: Sample, criterion: Criterion, is_final: Array) -> Verdict:
    """A verdict of which only `converged` is reliable, unless it passes or `is_final`.

    Most checks of a run fail, and one failing variable is enough to know that.
    """
    settings = (
        ("criterion", criterion),
        ("num_variables", sample.num_variables),
    )
    grouping, readings = measure(
        Kernel(_look_for_failure, settings, until=_is_decisive), sample, is_final
    )
    return verdict_on(sample, criterion, grouping, readings)


def _look_for_failure(
    variable: Variable, is_final: Array, criterion: Criterion, num_variables: int
) -> Readings:
    readings, rules = _read(variable, criterion), named_rules(criterion)
    # A limit that is shared among variables is loosest if all of them vary.
    extent = Extent(
        variable.raw.num_chains, jnp.asarray(variable.raw.length), jnp.float32(num_variables)
    )
    fails = jnp.zeros_like(readings.is_finite)
    for name, value in readings.values.items():
        if not rules[name]._tolerated_share():
            fails |= misses(value, rules[name]._bounds(extent))
    return readings._replace(is_decisive=fails & ~is_final)


def _is_decisive(readings: Any) -> Array:
    return readings.is_decisive


def verdict_on(
    sample: Sample, criterion: Criterion, grouping: Grouping, readings: list[Readings]
) -> Verdict:
    rules = named_rules(criterion).items()
    joint = {name: rule._evaluate(sample) for name, rule in rules if isinstance(rule, SampleRule)}
    return judge(criterion, grouping, sample.num_chains, readings, joint, sample.length)


def _read(variable: Variable, criterion: Criterion) -> Readings:
    rules = named_rules(criterion).items()
    values = {
        name: rule._measure(variable) for name, rule in rules if isinstance(rule, VariableRule)
    }
    return Readings.of(variable, variable.where_defined(values))
