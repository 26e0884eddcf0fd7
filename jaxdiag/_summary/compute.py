"""The estimates and diagnostics that belong in every report, from one sort."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.ess import ess_bulk_of, ess_tail_of
from jaxdiag._diagnostics.mcse import mcse_mean_of, mcse_sd_of, sd_of
from jaxdiag._diagnostics.rhat import nested_rhat_of, rhat_of
from jaxdiag._diagnostics.weights import weights_khat
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._draws.selection import selected
from jaxdiag._execute.apply import at_each
from jaxdiag._execute.measure import measure
from jaxdiag._execute.results import as_jax, in_full_precision, narrow
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops import xp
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


def summary(
    draws: PyTree,
    *,
    probs: Sequence[float] | float = _PROBS,
    names: Sequence[str] | None = None,
    variables: str | Sequence[str] | None = None,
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

    if variables is not None:
        sample = selected(sample, variables, labels)
        labels = sample.names
    statistic = Statistic(_summarise, (("num_superchains", _num_superchains(sample)),))

    def compute() -> dict[str, PyTree]:
        with reporting(progress) as show:
            grouping, results = measure(statistic, sample, levels, report=show)
        khat = None if sample.log_weights is None else weights_khat(sample)
        return grouping.unpack(results) | {"khat": khat}

    fields = in_full_precision(sample, compute, narrow=_narrow_all_but_locations)
    return _as_summary(fields, sample, levels, labels)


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
    return _as_summary(fields | {"khat": verdict.khat}, sample, levels, sample.names), verdict


def _read(variable: Variable, probs: Array, further: Rules) -> Readings:
    return Readings.of(variable, _summarise(variable, probs) | values_of(variable, further))


def _num_superchains(sample: Draws) -> int | None:
    """Those of a run that was judged by nested R-hat."""
    rules = sample.holder.verdict.criterion._rules if hasattr(sample.holder, "verdict") else ()
    return next((rule.num_superchains for rule in rules if isinstance(rule, NestedRhat)), None)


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


def _summarise(
    variable: Variable, probs: Array, num_superchains: int | None = None
) -> dict[str, Array]:
    estimates = {
        "mean": variable.from_unit(variable.unit.mean),
        "sd": sd_of(variable),
        "quantiles": at_each(Variable.quantile, variable, probs),
    }
    diagnostics = {
        "mcse_mean": mcse_mean_of(variable),
        "mcse_sd": mcse_sd_of(variable),
        "ess_bulk": ess_bulk_of(variable),
        "ess_tail": ess_tail_of(variable),
        "rhat": rhat_of(variable),
    }
    if num_superchains:
        diagnostics["rhat_nested"] = nested_rhat_of(variable, num_superchains)
    # A constant has a mean and quantiles, although it has no diagnostics.
    exists = variable.is_finite & (variable.raw.length > 0)
    estimates = {name: xp.where(exists, value, xp.nan) for name, value in estimates.items()}
    return estimates | variable.where_defined(diagnostics)


def _narrow_all_but_locations(fields: dict[str, PyTree]) -> dict[str, PyTree]:
    """In float32 a mean of 1e9 would have lost the digits that its MCSE vouches for."""
    locations = {name: jax.tree.map(np.asarray, fields[name]) for name in ("mean", "quantiles")}
    return narrow(fields) | locations
