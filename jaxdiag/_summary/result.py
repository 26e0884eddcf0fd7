"""What `summary` returns, and its table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._diagnostics.weights import HIGHEST_KHAT
from jaxdiag._util.grid import Column, Table
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree, is_concrete
from jaxdiag._util.words import significant
from jaxdiag._verdict.result import chains_by_draws, shortfall
from jaxdiag._verdict.sampler import SamplerReport
from jaxdiag.criteria._weights import FEW_CARRY_THE_WEIGHT


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The result of `summary`. Each statistic is a tree like the draws, with the event shapes.

    `quantiles` has a leading axis for `probs`. Only a run that was judged by `NestedRhat` has
    `rhat_nested`. `num_draws`, `sampler`, `chain_lengths` and `khat` are those of a `Verdict`.
    """

    mean: PyTree
    sd: PyTree
    quantiles: PyTree
    mcse_mean: PyTree
    mcse_sd: PyTree
    ess_bulk: PyTree
    ess_tail: PyTree
    rhat: PyTree
    num_draws: Array
    num_chains: int = field(metadata={"static": True})
    probs: tuple[float, ...] | float = field(metadata={"static": True})
    names: tuple[str, ...] | None = field(metadata={"static": True})
    rhat_nested: PyTree = None
    sampler: SamplerReport | None = None
    chain_lengths: Array | None = None
    khat: Array | None = None

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Summary(<abstract>)"
        if self.num_draws.shape:
            return f"A batch of summaries, of shape {self.num_draws.shape}."
        return repr(summary_table(self))

    def to_pandas(self) -> Any:
        """A DataFrame with a row per component. It needs the extra `pandas`."""
        return summary_table(self).to_pandas()

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.num_draws) else summary_table(self)._repr_html_()


def summary_table(summary: Summary, names: Sequence[str] | None = None) -> Table:
    if np.ndim(summary.num_draws):
        raise ValueError(
            "This is a batch of summaries. Pick one with jax.tree.map(lambda x: x[i], it)."
        )
    sd = flatten(summary.sd)

    def location(name: str, values: np.ndarray) -> Column:
        return Column(name, values, lambda row: _in_step_with(float(values[row]), float(sd[row])))

    def column(name: str, show: str | int) -> Column:
        values = flatten(getattr(summary, name))
        if isinstance(show, int):
            return Column(name, values, lambda row: significant(float(values[row]), show))
        return Column(name, values, lambda row: format(values[row], show))

    def factor(name: str) -> Column:
        x = flatten(getattr(summary, name))
        return Column(name, x, lambda row: significant(float(x[row]), 4 if x[row] >= 1 else 3))

    probs = np.atleast_1d(summary.probs)
    quantiles = np.atleast_2d(flatten(summary.quantiles, np.ndim(summary.probs)))
    columns = [
        location("mean", flatten(summary.mean)),
        column("sd", 3),
        *(location(f"{100 * p:g}%", values) for p, values in zip(probs, quantiles, strict=True)),
        column("mcse_mean", 2),
        column("mcse_sd", 2),
        column("ess_bulk", ".0f"),
        column("ess_tail", ".0f"),
        *(factor(name) for name in ("rhat", "rhat_nested") if getattr(summary, name) is not None),
    ]
    title = chains_by_draws(
        summary.num_chains, summary.num_draws, summary.chain_lengths, summary.khat
    )
    labels = Labels(summary.mean, names=summary.names if names is None else names)
    badness = shortfall(*map(flatten, (summary.rhat, summary.ess_bulk, summary.ess_tail)))
    badness = np.where(np.isnan(sd), np.inf, badness)  # a constant's NaN sorts last
    warnings = summary.sampler.warnings() if summary.sampler else []
    if summary.khat is not None:
        title += f", khat of the weights {float(summary.khat):.2f}"
        warnings += [f"Warning: {FEW_CARRY_THE_WEIGHT}"] * (float(summary.khat) > HIGHEST_KHAT)
    return Table(title, labels, columns, np.argsort(-badness, kind="stable"), warnings)


def _in_step_with(value: float, sd: float) -> str:
    """`value` down to the third digit of `sd`, so that 1e9 plus unit noise keeps its noise."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return f"{value:.7g}"
    order = math.floor(math.log10(sd))
    if -5 < order < 7 and abs(value) >= sd / 1e4:
        return f"{value:.{max(0, 2 - order)}f}"
    # Heavy tails make the sd far larger than the quantiles.
    return significant(value, min(16, max(3, 3 + math.floor(math.log10(abs(value) or sd)) - order)))
