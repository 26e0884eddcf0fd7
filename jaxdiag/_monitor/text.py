"""A monitor's result in words, and as a table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdiag._util.batch import indices
from jaxdiag._util.grid import Table, column_of, run_column
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import plural, span, wrapped
from jaxdiag._verdict.findings import named, ranked_by_excess, rule_line
from jaxdiag.criteria import BulkEss, Rhat

_LIMITS = {"rhat_basic": (-math.inf, Rhat.max), "ess_mean": (BulkEss.min, math.inf)}
_ADVICE = {"rhat_basic": Rhat._advice, "ess_mean": BulkEss._advice}
_NO_VERDICT = (
    "This is no verdict: monitor.converged(state) also looks for stuck chains, drift and "
    "divergences. jd.table(result) has the estimates."
)


def describe(result: Any) -> str:
    batch = np.shape(result.count)
    labels, counts = Labels(result.mean, len(batch)), to_host(result.count)
    draws = f"{span(counts.ravel().tolist())} draw{'s' * int(counts.max() != 1)}"
    extent = f"{draws} per chain x {plural(len(labels), 'variable')}"
    if batch:
        is_short = _falls_short(result)
        lines = [f"  R-hat or ESS falls short in: {indices(is_short)}"] if is_short.any() else []
        headline = f"Monitored {plural(counts.size, 'run')}: {extent}."
        return "\n".join([headline, *lines, wrapped(_NO_VERDICT)])
    lines = _findings(result, labels) if counts > 1 else []
    return "\n".join([f"Monitored: {extent}.", *lines])


def result_table(result: Any, names: Sequence[str] | None = None) -> Table:
    batch = np.shape(result.count)
    labels = Labels(result.mean, len(batch), names)
    fields = {name: flatten(x, len(batch)) for name, x in result._asdict().items()}
    counts = fields.pop("count")
    columns = [column_of(name, x.ravel()) for name, x in fields.items()]
    order = np.argsort(np.nan_to_num(fields["ess_mean"].ravel()), kind="stable")
    if not batch:
        return Table(f"count {counts[0]}", labels, columns, order)
    columns.insert(0, run_column(batch, len(labels)))
    return Table(
        f"count {span(counts.ravel().tolist())}", list(labels) * counts.size, columns, order
    )


def _findings(result: Any, labels: Labels) -> list[str]:
    sd = flatten(result.sd)
    rows, lines, advice = np.flatnonzero(sd > 0), [], []
    for name, bounds in _LIMITS.items() if rows.size else ():
        values = flatten(getattr(result, name))
        lines.append(rule_line(name, values, bounds, rows, labels))
        advice += [_ADVICE[name]] * (ranked_by_excess(values, bounds, rows)[1] > 0)
    for meaning, flags in (("NaN or infinite draws", np.isnan(sd)), ("Constant", sd == 0)):
        if flags.any():
            lines.append(f"  {meaning}: {named(np.flatnonzero(flags), labels)}")
    return [*lines, *map(wrapped, [*advice[:1], _NO_VERDICT])]


def _falls_short(result: Any) -> np.ndarray:
    """For each run of a batch. A NaN falls short, unless it is that of a constant."""
    leading = np.ndim(result.count)
    sd, rhat, ess = (flatten(x, leading) for x in (result.sd, result.rhat_basic, result.ess_mean))
    return ((sd != 0) & ~((rhat <= Rhat.max) & (ess >= BulkEss.min))).any(axis=-1)
