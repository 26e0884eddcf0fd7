"""What `summary` returns, and its table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._diagnostics.weights import HIGHEST_KHAT
from jaxdiag._util.batch import member
from jaxdiag._util.grid import Column, Table, column_of, run_column
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree, is_concrete, to_host
from jaxdiag._util.words import plural, significant
from jaxdiag._verdict.result import chains_by_draws, shortfall
from jaxdiag._verdict.sampler import SamplerReport, warnings_of_batch, with_like_reports
from jaxdiag.criteria._weights import FEW_CARRY_THE_WEIGHT

SHORT_CHAINS = "In short chains rhat stays above 1.01 even when all is well. Read rhat_nested."


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The result of `summary`. Each statistic is a tree like the draws, with the event shapes.

    `quantiles` has a leading axis for `probs`, and `hdi`, if it was asked for, one for its two
    ends. Only a run that was judged by `NestedRhat` has `rhat_nested`. `num_draws`, `sampler`,
    `chain_lengths` and `khat` are those of a `Verdict`. The axes of a batch of runs come before all
    others, and `summaries[i]` is one of them.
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
    hdi: PyTree = None
    hdi_prob: float | None = field(default=None, metadata={"static": True})

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Summary(<abstract>)"
        return repr(summary_table(self))

    _alike = staticmethod(with_like_reports)

    def __getitem__(self, index: Any) -> "Summary":
        return member(self, np.shape(self.num_draws), index)

    def to_pandas(self) -> Any:
        """A DataFrame with a row per component, and for a batch a column `run`. It needs pandas."""
        return summary_table(self).to_pandas()

    def _repr_html_(self) -> str | None:
        return summary_table(self)._repr_html_() if is_concrete(self) else None


def summary_table(summary: Summary, names: Sequence[str] | None = None) -> Table:
    """That of a batch has the rows of each run in turn."""
    batch = np.shape(summary.num_draws)

    def rows(name: str) -> np.ndarray:
        return flatten(getattr(summary, name), len(batch)).ravel()

    sd = rows("sd")

    def location(name: str, values: np.ndarray) -> Column:
        return Column(name, values, lambda row: _in_step_with(float(values[row]), float(sd[row])))

    def locations(prefix: str, tree: PyTree, probs: Any) -> Iterator[Column]:
        values = flatten(tree, len(batch) + np.ndim(probs))
        for index, prob in np.ndenumerate(probs):
            yield location(f"{prefix}{100 * prob:g}%", values[..., *index, :].ravel())

    def column(name: str, show: str | int) -> Column:
        values = rows(name)
        if isinstance(show, int):
            return Column(name, values, lambda row: significant(float(values[row]), show))
        return Column(name, values, lambda row: format(values[row], show))

    factors = ["rhat", *["rhat_nested"] * (summary.rhat_nested is not None)]
    tail = None if summary.hdi_prob is None else (1 - summary.hdi_prob) / 2
    columns = [
        location("mean", rows("mean")),
        column("sd", 3),
        *locations("", summary.quantiles, summary.probs),
        *(() if tail is None else locations("hdi_", summary.hdi, (tail, 1 - tail))),
        column("mcse_mean", 2),
        column("mcse_sd", 2),
        column("ess_bulk", ".0f"),
        column("ess_tail", ".0f"),
        *(column_of(name, rows(name)) for name in factors),
    ]
    labels: Sequence[str] = Labels(
        summary.mean, len(batch), summary.names if names is None else names
    )
    if batch:
        columns.insert(0, run_column(batch, len(labels)))
        labels = list(labels) * math.prod(batch)
    badness = shortfall(*map(rows, (factors[-1], "ess_bulk", "ess_tail")))
    badness = np.where(np.isnan(sd), np.inf, badness)  # a constant's NaN sorts last
    order = np.argsort(-badness, kind="stable")
    return Table(_title(summary), labels, columns, order, _notes(summary))


def _title(summary: Summary) -> str:
    title = chains_by_draws(
        summary.num_chains, summary.num_draws, summary.chain_lengths, summary.khat
    )
    if np.ndim(summary.num_draws):
        return f"{plural(np.size(summary.num_draws), 'run')} of {title}"
    if summary.khat is None:
        return title
    return f"{title}, khat of the weights {float(summary.khat):.2f}"


def _notes(summary: Summary) -> list[str]:
    notes = [SHORT_CHAINS] * (summary.rhat_nested is not None)
    if batch := np.shape(summary.num_draws):
        notes += warnings_of_batch(summary.sampler, batch)
    elif summary.sampler:
        notes += summary.sampler.warnings()
    if summary.khat is not None and (to_host(summary.khat) > HIGHEST_KHAT).any():
        notes.append(f"Warning: {FEW_CARRY_THE_WEIGHT}")
    return notes


def _in_step_with(value: float, sd: float) -> str:
    """`value` down to the third digit of `sd`, so that 1e9 plus unit noise keeps its noise."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return f"{value:.7g}"
    order = math.floor(math.log10(sd))
    if -5 < order < 7 and abs(value) >= sd / 1e4:
        return f"{value:.{max(0, 2 - order)}f}"
    # Heavy tails make the sd far larger than the quantiles.
    return significant(value, min(16, max(3, 3 + math.floor(math.log10(abs(value) or sd)) - order)))
