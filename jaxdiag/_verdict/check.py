"""Measure what a criterion needs, in one pass over the draws."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.places import value_of
from jaxdiag._core.uneven import as_sampled
from jaxdiag._core.variable import Variable
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.measure import conclude, measure
from jaxdiag._execute.results import as_jax, in_full_precision
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops import xp
from jaxdiag._util.named import with_names
from jaxdiag._util.progress import reporting
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.judge import judge, misses, overruled
from jaxdiag._verdict.readings import Readings
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import Witness, trouble
from jaxdiag.criteria._base import Criterion, Extent, Rules, SampleRule, VariableRule
from jaxdiag.criteria._modern import NestedRhat, or_default
from jaxdiag.criteria._weights import fitted


def check(
    draws: PyTree,
    criterion: Criterion | None = None,
    *,
    log_weights: ArrayLike | None = None,
    progress: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Verdict:
    """Whether the draws meet `criterion`, by default `Rhat(1.01) & BulkEss(400) & TailEss(400)`.

    NaN never passes. A constant component is no obstacle, unless all are constant. Copied chains
    never pass. If the draws come with divergences, the verdict's text names them, although they do
    not change `converged`. `progress` shows a bar.

    `num_draws` may have an entry for each chain. With `(chain, draw)` importance `log_weights`,
    ESS and MCSE are weighted, and the weights' `khat` must be at most 0.7.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> verdict = jd.check(draws.at[0, :, 1].add(1.0))
    >>> bool(verdict.converged), [jd.Status(code).name for code in verdict.status.tolist()]
    (False, ['PASSED', 'FAILED'])
    """
    criterion = or_default(criterion)
    expects_many_chains = any(isinstance(rule, NestedRhat) for rule in criterion._rules)
    layout = num_draws, chain_axis, draw_axis
    sample = Sample.of(
        draws, *layout, warn=not expects_many_chains, takes="weights", log_weights=log_weights
    )
    return check_sample(sample, criterion, progress)


def check_sample(sample: Sample, criterion: Criterion, progress: bool = False) -> Verdict:
    criterion = fitted(criterion, sample)
    rules = Rules.of(criterion)

    def compute() -> dict[str, Any]:
        with reporting(progress) as report:
            measured = measure(Statistic(_read), sample, rules.of_kind(VariableRule), report=report)
        fields = judged(sample, rules, *measured)
        if isinstance(sample.holder, Witness):
            hidden = sample.holder._hidden()
            fields |= conclude(overruled, (), fields["status"], fields["converged"], hidden)
        return fields

    return as_verdict(in_full_precision(sample, compute), sample, criterion)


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


def as_verdict(fields: dict[str, Any], sample: Sample, criterion: Criterion) -> Verdict:
    named = with_names({key: fields[key] for key in ("status", "values")}, sample.names)
    return Verdict(
        **fields | named,
        num_chains=sample.num_chains,
        criterion=criterion,
        sampler=trouble(sample),
        chain_lengths=as_jax(sample.chain_lengths),
    )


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
