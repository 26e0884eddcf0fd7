"""The estimates and diagnostics that belong in every report, from one sort."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.ess import ess_bulk_of, ess_tail_of
from jaxdiag._diagnostics.mcse import mcse_mean_of, mcse_sd_of, sd_of
from jaxdiag._diagnostics.rhat import rhat_of
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.apply import at_each
from jaxdiag._execute.measure import Grouping, Kernel, measure
from jaxdiag._execute.precision import in_full_precision, narrow
from jaxdiag._summary.result import Summary
from jaxdiag._util import options
from jaxdiag._util.named import checked_names, with_names
from jaxdiag._util.progress import Report, reporting
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.check import verdict_on, with_named_fields
from jaxdiag._verdict.judge import Readings
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Criterion

_PROBS = (0.05, 0.5, 0.95)


def summary(
    draws: PyTree,
    *,
    probs: Sequence[float] | float = _PROBS,
    names: Sequence[str] | None = None,
    progress: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Summary:
    """Mean, sd, quantiles, their Monte Carlo errors, ESS and R-hat. It prints as a table.

    Trust a row when `rhat` is at most 1.01 and both ESS are 400 or more; `check` does that test.
    `names` has one name per component, or one per leaf. `progress` shows a bar for draws that
    are on disk or in the host's memory.

    >>> draws = {"theta": jax.random.normal(jax.random.key(0), (4, 1000, 8))}
    >>> result = jd.summary(draws)
    >>> result.rhat["theta"].shape, result.quantiles["theta"].shape
    ((8,), (3, 8))
    """
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis)
    levels = options.probabilities("probs", probs)
    if not isinstance(levels, np.ndarray):
        raise TypeError("probs is traced, but names the columns. Close over it, or make it static.")
    labels = sample.names
    if names is not None:
        labels = checked_names(names, sample.num_variables, len(sample.leaves))

    def compute() -> dict[str, PyTree]:
        with reporting(progress) as show:
            grouping, results = measure(Kernel(_summarise), sample, levels, report=show)
        return grouping.unpack(results)

    fields = in_full_precision(sample, compute, narrow=_narrow_all_but_locations)
    return _as_summary(fields, sample, levels, labels)


def summary_and_verdict(
    sample: Sample, criterion: Criterion, show: Report
) -> tuple[Summary, Verdict]:
    """What `summary` and `check` give, from one pass, for a criterion on the summary's columns.

    64-bit draws need x64 mode.
    """
    grouping, readings = read_summary(sample, show)
    fields = grouping.unpack([group.values for group in readings])
    return (
        _as_summary(fields, sample, np.array(_PROBS), sample.names),
        with_named_fields(verdict_on(sample, criterion, grouping, readings), sample),
    )


def read_summary(sample: Sample, show: Report) -> tuple[Grouping, list[Readings]]:
    """The compiled pass of `summary_and_verdict`. It is the same for any thresholds."""
    return measure(Kernel(_read), sample, np.array(_PROBS), report=show)


def _read(variable: Variable, probs: Array) -> Readings:
    return Readings.of(variable, _summarise(variable, probs))


def _as_summary(
    fields: dict[str, PyTree], sample: Sample, levels: np.ndarray, labels: tuple[str, ...] | None
) -> Summary:
    return Summary(
        **with_names(fields, sample.names),
        num_draws=jnp.asarray(sample.length, jnp.int32),
        num_chains=sample.num_chains,
        probs=tuple(levels.tolist()) if levels.ndim else float(levels),
        names=labels,
    )


def _summarise(variable: Variable, probs: Array) -> dict[str, Array]:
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
    # A constant has a mean and quantiles, although it has no diagnostics.
    exists = variable.is_finite & (variable.raw.length > 0)
    estimates = {name: jnp.where(exists, value, jnp.nan) for name, value in estimates.items()}
    return estimates | variable.where_defined(diagnostics)


def _narrow_all_but_locations(fields: dict[str, PyTree]) -> dict[str, PyTree]:
    """In float32 a mean of 1e9 would have lost the digits that its MCSE vouches for."""
    locations = {name: jax.tree.map(np.asarray, fields[name]) for name in ("mean", "quantiles")}
    return narrow(fields) | locations
