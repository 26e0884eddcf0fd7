"""Measure what a criterion needs, in one pass over the draws."""

from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import Any

import jax
from jax import Array

from jaxdiag._core.places import Located, value_of
from jaxdiag._core.uneven import as_sampled, unweighted
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.sums import GroupSums
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.measure import conclude, evaluate, measure
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops import xp
from jaxdiag._util.progress import Report
from jaxdiag._verdict.judge import judge, misses
from jaxdiag._verdict.readings import Readings
from jaxdiag.criteria._base import Extent, Rules, SampleRule, SumsRule, VariableRule


def verdict_fields(sample: Draws, rules: Rules, report: Report | None = None) -> dict[str, Any]:
    """The arrays of a `Verdict` on the draws alone."""
    measured = measure(Statistic(_read), sample, rules.of_kind(VariableRule), report=report)
    return judged(sample, rules, *measured)


def must_fail(part: Draws, rules: Rules, num_variables: int) -> bool:
    """Whether `part`, some of the `num_variables` of concrete draws, rules out a pass."""
    statistic = Statistic(_look_for_failure, (("num_variables", num_variables),))
    _, fails = measure(statistic, part, rules.of_kind(VariableRule))
    return any(x.any() for x in fails)


def judged(sample: Draws, rules: Rules, grouping: Grouping, readings: list[Readings]) -> Any:
    as_drawn = sample if sample.log_weights is None else replace(sample, log_weights=None)
    joint = {
        name: rule._evaluate(sample if rule._takes == "weights" else as_drawn)
        for name, rule in rules.of_kind(SampleRule).items()
    }
    if rules.of_kind(SumsRule):
        readings, overall = _with_model_tests(sample, rules, grouping, readings)
        joint |= overall
    return conclude(judge, (grouping, sample.num_chains), readings, rules, joint, sample.shortest)


def values_of(variable: Variable, rules: dict[str, Any]) -> dict[str, Any]:
    forms = {
        "weights": variable,
        "lengths": unweighted(variable),
        "equal chains": as_sampled(variable),
    }
    values = {name: rule._measure(forms[rule._takes]) for name, rule in rules.items()}
    return variable.where_defined(values)


def _with_model_tests(
    sample: Draws, rules: Rules, grouping: Grouping, readings: list[Readings]
) -> tuple[list[Readings], dict[str, Array]]:
    """The readings with the tests that tell of each variable, and the values of the other tests."""
    operands = readings, rules.of_kind(VariableRule), sample.shortest
    takes_part, is_explained = evaluate(_unexplained, (sample.num_chains,), *operands)
    model = GroupSums(sample, grouping, takes_part)
    found = {name: x._test(model, is_explained) for name, x in rules.of_kind(SumsRule).items()}
    by_variable = {name: x for name, x in found.items() if isinstance(x, list)}
    flags = [(x.is_finite, x.is_constant, x.sd) for x in readings]
    further = evaluate(_where_defined, (), by_variable, flags)
    readings = [x._replace(values=x.values | own) for x, own in zip(readings, further, strict=True)]
    return readings, {name: x for name, x in found.items() if name not in by_variable}


def _unexplained(
    num_chains: int, readings: list[Readings], rules: dict[str, VariableRule], num_draws: Array
) -> tuple[list[Array], Array]:
    """The variables that vary and pass their own tests, and whether any fails one."""
    varying = [x.is_finite & ~x.is_constant for x in readings]
    count = xp.stack([x.sum(dtype=xp.int32) for x in varying]).sum().astype(xp.float32)
    extent = Extent(num_chains, xp.asarray(num_draws, xp.int32), count)
    bounds = {name: rule._bounds(extent) for name, rule in rules.items() if rule._explains}
    failed = [
        reduce(or_, (misses(value_of(x.values[k]), own) for k, own in bounds.items()), x.is_copied)
        for x in readings
    ]
    takes_part = [varies & ~fails for varies, fails in zip(varying, failed, strict=True)]
    return takes_part, xp.stack([x.any() for x in failed]).any()


def _where_defined(tests: dict[str, list[Located]], flags: list[Any]) -> list[dict[str, Located]]:
    """The NaN rule, group by group, each in its own type."""

    def blank(is_finite: Array, is_constant: Array, like: Array, values: Array) -> Array:
        varies = xp.broadcast_to(is_finite & ~is_constant, values.shape)
        return xp.where(varies, values, xp.nan).astype(like.dtype)

    return [
        {name: jax.tree.map(partial(blank, *own), x[index]) for name, x in tests.items()}
        for index, own in enumerate(flags)
    ]


def _read(variable: Variable, rules: dict[str, VariableRule]) -> Readings:
    return Readings.of(variable, values_of(variable, rules))


def _look_for_failure(
    variable: Variable, rules: dict[str, VariableRule], num_variables: int
) -> Array:
    readings, raw = _read(variable, rules), variable.raw
    # A limit that is shared among variables is loosest if all of them vary.
    extent = Extent(raw.num_chains, xp.asarray(raw.length), xp.float32(num_variables))
    fails = readings.is_copied
    for name, rule in rules.items():
        fails |= misses(value_of(readings.values[name]), rule._bounds(extent)) & (
            rule._tolerated_share() == 0
        )
    return fails
