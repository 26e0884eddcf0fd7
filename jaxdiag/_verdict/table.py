"""A verdict's statistics and p-values, with a row for each component."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdiag._util.grid import Column, Table, column_of, run_column
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import to_host
from jaxdiag._verdict.findings import count_converged, requirement
from jaxdiag._verdict.sampler import warnings_of_batch
from jaxdiag._verdict.status import Status, severity
from jaxdiag.criteria._base import Rules


def verdict_table(verdict: Any, names: Sequence[str] | None = None) -> Table:
    """That of a batch has the rows of each run in turn."""
    batch = np.shape(verdict.converged)
    has_draws = to_host(verdict.num_draws)[..., None] > 0  # or its arrays may be mere zeros
    codes = np.where(has_draws, flatten(verdict.status, len(batch)), Status.UNDEFINED)

    def column(name: str, tree: Any) -> Column:
        values = np.where(has_draws, flatten(tree, len(batch)), np.nan)
        return column_of(name, np.broadcast_to(values, codes.shape).ravel())

    status = np.array([status.name for status in Status])[codes.ravel()]
    columns = [column(name, x) for name, x in verdict.values.items()]
    columns.append(Column("status", status, lambda row: str(status[row])))
    labels = Labels(verdict.status, len(batch), names)
    order = np.argsort(severity(codes.ravel()), kind="stable")
    if batch:
        title = count_converged("runs", to_host(verdict.converged))
        columns.insert(0, run_column(batch, len(labels)))
        notes = warnings_of_batch(verdict.sampler, batch)
        return Table(title, list(labels) * has_draws.size, columns, order, notes)
    title = "Converged" if verdict.converged else "Not converged"
    limits = (requirement(x, to_host(verdict.limits[x]), 3) for x in Rules.of(verdict.criterion))
    notes = [f"To pass: {', '.join(limits)}."] * has_draws.item()
    return Table(title, labels, columns, order, [*notes, *verdict._warnings()])
