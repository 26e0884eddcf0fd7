"""The estimates and diagnostics that belong in every report, from one sort."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.hdi import Coverage
from jaxdiag._diagnostics.weights import weights_khat
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._draws.holders import superchains_of
from jaxdiag._draws.selection import checked_patterns, flags_of, selected
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.measure import measure
from jaxdiag._execute.results import as_jax, in_full_precision, narrow
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops import xp
from jaxdiag._summary.columns import Nesting, of_angle, of_variable
from jaxdiag._summary.result import Summary
from jaxdiag._util import options
from jaxdiag._util.named import checked_names, with_names
from jaxdiag._util.progress import Report, reporting
from jaxdiag._util.trees import PyTree, holds_tracers
from jaxdiag._verdict.check import as_verdict, burn_in_of, completed
from jaxdiag._verdict.measuring import judged, values_of
from jaxdiag._verdict.readings import Readings
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import trouble
from jaxdiag.criteria import NestedRhat
from jaxdiag.criteria._base import Criterion, Rules, VariableRule
from jaxdiag.criteria._weights import fitted

_PROBS = (0.05, 0.5, 0.95)
_JUDGED = ("rhat", "ess_bulk", "ess_tail")  # rules whose statistics are columns


@for_each_run
def summary(
    draws: PyTree,
    *,
    probs: Sequence[float] | float = _PROBS,
    names: Sequence[str] | None = None,
    variables: str | Sequence[str] | None = None,
    hdi: float | None = None,
    circular: str | Sequence[str] | None = None,
    log_weights: ArrayLike | None = None,
    progress: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Summary:
    """Mean, sd, quantiles, their Monte Carlo errors, ESS and R-hat. It prints as a table.

    A row needs an `rhat` of at most 1.01 and both ESS of 400 or more; `check` gives the verdict.
    If the draws come with divergences, a warning follows the table.

    Args:
        names: one name per component, or one per leaf.
        variables: only these: `"theta[1]"`, `"theta"` for all its components, or with `*` and `?`.
            Each statistic is then one vector, which also takes a name as index.
        hdi: a probability, such as 0.94, to add the shortest interval that holds it.
        circular: the angles, in radians, named as for `variables`. All their columns respect the
            wrap. Locations lie in the draws' own range, so an interval may end below its start.
        log_weights: `(chain, draw)` importance weights. All but R-hat is then weighted, and the
            result is unreliable if their `khat` is above 0.7.
        progress: show a bar.
        num_draws: the draws in use, for all chains or for each.

    >>> draws = {"theta": jax.random.normal(jax.random.key(0), (4, 1000, 8))}
    >>> result = jd.summary(draws)
    >>> result.rhat["theta"].shape, result.quantiles["theta"].shape
    ((8,), (3, 8))
    """
    sample = Draws.of(
        draws, num_draws, chain_axis, draw_axis, takes="weights", log_weights=log_weights
    )
    levels = options.probabilities("probs", probs)
    if not isinstance(levels, np.ndarray):
        raise TypeError("probs is traced, but names the columns. Close over it, or make it static.")
    labels = sample.names
    if names is not None:
        labels = checked_names(names, sample.num_variables, len(sample.leaves))

    prob = None if hdi is None else options.inside("hdi", hdi, 0, 1)
    is_angle = flags_of(sample, checked_patterns(circular), labels)
    if variables is not None:
        if is_angle is not None:
            is_angle = is_angle[flags_of(sample, checked_patterns(variables), labels)]
        sample = selected(sample, variables, labels)
        labels = sample.names
    settings = (("nesting", _nesting(sample)),)

    def compute() -> dict[str, PyTree]:
        operands = levels, None if prob is None else Coverage.of(sample, prob)
        with reporting(progress) as show:
            statistic = Statistic(of_variable, settings)
            grouping, results = measure(statistic, sample, *operands, report=show)
        fields = grouping.unpack(results)
        if is_angle is not None and is_angle.any():
            fields = _with_angles(fields, is_angle, Statistic(of_angle, settings), sample, operands)
        return fields | {"khat": None if sample.log_weights is None else weights_khat(sample)}

    fields = in_full_precision(sample, compute, narrow=_narrow_all_but_locations)
    return replace(_as_summary(fields, sample, levels, labels), hdi_prob=prob)


def summary_and_verdict(
    sample: Draws, criterion: Criterion, allow_divergences: bool, show: Report
) -> tuple[Summary, Verdict]:
    """What `summary` and `check` give, from one pass. 64-bit draws need x64 mode."""
    levels, criterion = np.array(_PROBS), fitted(completed(criterion, sample), sample)
    rules = Rules.of(criterion)
    further = Rules({k: x for k, x in rules.of_kind(VariableRule).items() if k not in _JUDGED})
    grouping, readings = measure(Statistic(_read), sample, levels, further, report=show)
    fields = grouping.unpack(
        [{k: x for k, x in own.values.items() if k not in further} for own in readings]
    )
    found = judged(sample, rules, grouping, readings)
    verdict = as_verdict(found, sample, criterion, allow_divergences)
    verdict = verdict._with(burn_in_of(verdict, sample, allow_divergences))
    fields |= {"khat": verdict.khat, "rhat_nested": verdict.values.get("rhat_nested")}
    return _as_summary(fields, sample, levels, sample.names), verdict


def _read(variable: Variable, probs: Array, further: Rules) -> Readings:
    return Readings.of(variable, of_variable(variable, probs) | values_of(variable, further))


def _nesting(sample: Draws) -> Nesting | None:
    """That of a lockstep run, as its verdict has it, or of another that nested R-hat judged."""
    if count := superchains_of(sample.holder):
        return count, "rank"
    rules = sample.holder.verdict.criterion._rules if hasattr(sample.holder, "verdict") else ()
    return next(((x.num_superchains, "basic") for x in rules if isinstance(x, NestedRhat)), None)


def _with_angles(
    fields: dict[str, PyTree],
    is_angle: np.ndarray,
    statistic: Statistic,
    sample: Draws,
    operands: tuple[Any, ...],
) -> dict[str, PyTree]:
    """`fields` with the angles' own values. The leaves that hold any are measured again."""
    ends = np.cumsum([math.prod(shape) for shape in sample.event_shapes])
    flags = list(map(np.reshape, np.split(is_angle, ends[:-1]), sample.event_shapes))
    members = [index for index, own in enumerate(flags) if own.any()]
    part = replace(sample.part(members), treedef=jax.tree.structure(members))
    grouping, results = measure(statistic, part, *operands)

    def merged(tree: PyTree, angles: list[Any]) -> PyTree:
        leaves = jax.tree.leaves(tree)
        for index, own in zip(members, angles, strict=True):
            lib: Any = xp if isinstance(own, jax.Array) else np
            leaves[index] = lib.where(np.broadcast_to(flags[index], own.shape), own, leaves[index])
        return sample.treedef.unflatten(leaves)

    return {name: merged(fields[name], x) for name, x in grouping.unpack(results).items()}


def _as_summary(
    fields: dict[str, PyTree], sample: Draws, levels: np.ndarray, labels: tuple[str, ...] | None
) -> Summary:
    length: Any = sample.shortest
    length = length if holds_tracers(length) else np.int32(length)
    return Summary(
        **with_names(fields | {"khat": None}, sample.names) | {"khat": fields["khat"]},
        chain_lengths=as_jax(sample.chain_lengths),
        num_draws=as_jax(length),
        num_chains=sample.num_chains,
        probs=tuple(levels.tolist()) if levels.ndim else float(levels),
        names=labels,
        sampler=trouble(sample),
    )


def _narrow_all_but_locations(fields: dict[str, PyTree]) -> dict[str, PyTree]:
    """In float32 a mean of 1e9 would have lost the digits that its MCSE vouches for."""
    names = fields.keys() & {"mean", "quantiles", "hdi"}
    locations = {name: jax.tree.map(np.asarray, fields[name]) for name in names}
    return narrow(fields) | locations
