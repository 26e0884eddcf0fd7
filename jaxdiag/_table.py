"""The table of any diagnostic's result."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdiag._diagnostics.results import ModelTest
from jaxdiag._monitor.monitor import MonitorResult
from jaxdiag._monitor.text import result_table
from jaxdiag._sampling.run import Run
from jaxdiag._summary import Summary, summary
from jaxdiag._summary.result import summary_table
from jaxdiag._util import options
from jaxdiag._util.grid import Caption, Column, Table, column_of, run_column
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.words import significant, some_of
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.table import verdict_table


def table(
    result: Any,
    *,
    names: Sequence[str] | None = None,
    per_chain: bool | None = None,
    batch_axes: int = 0,
) -> Table:
    """Any diagnostic's result, a `Summary` or a `Verdict` as a table with a row per component.

    It is a string that also renders in notebooks, and has `to_pandas()` and `to_csv()`. That of
    a batch of runs, summaries or verdicts has a column `run`.

    Args:
        names: one name per component, or one per leaf.
        per_chain: whether the leaves begin with a chain axis. Results with several fields, and all
            those of a `Chains`, say so themselves. Pass True for the bare arrays of `geweke`,
            `ebfmi` or `spectrum0`.
        batch_axes: how many leading axes are those of a batch of runs, which a diagnostic's arrays
            cannot say themselves.

    >>> print(jd.table({"theta": jnp.array([1.0012, 1.25])}))
              value
    theta[0]  1.001
    theta[1]  1.250
    """
    if isinstance(result, Run):
        result = summary(result)
    if isinstance(result, Summary):
        return summary_table(result, names)
    if isinstance(result, Verdict):
        return verdict_table(result, names)
    if isinstance(result, MonitorResult):
        return result_table(result, names)
    if isinstance(result, ModelTest):
        names = names or ["model"]
    has_fields = hasattr(result, "_caption")
    caption = result._caption() if has_fields else Caption("")
    fields = result._asdict() if has_fields else {"value": result}
    # A field that is one number for the whole tree goes in the title.
    tree = fields.get("pvalue", list(fields.values())[-1])
    shape = _shapes(tree)
    overall = [f"{name} {_number(x)}" for name, x in fields.items() if _shapes(x) != shape]
    fields = {name: x for name, x in fields.items() if _shapes(x) == shape}
    batch_axes = options.integer("batch_axes", batch_axes)
    leading = batch_axes + (
        _has_chain_axis(caption, tree, batch_axes) if per_chain is None else per_chain
    )
    labels = Labels(tree, leading, names)
    values = {name: flatten(x, leading) for name, x in fields.items()}
    grid = next(iter(values.values())).shape
    columns = [column_of(name, x.ravel()) for name, x in values.items()]
    if leading > batch_axes:
        columns.insert(0, column_of("chain", np.indices(grid)[-2].ravel()))
    if batch_axes:
        columns.insert(0, run_column(grid[:batch_axes], math.prod(grid[batch_axes:])))
    if caption.gate:
        passed = values[caption.gate].ravel()
        columns = [_blank_unless(passed, x) if x.name in caption.gated else x for x in columns]
    title = ", ".join(filter(None, [caption.title, *overall]))
    return Table(title, list(labels) * math.prod(grid[:-1]) if leading else labels, columns)


def _number(value: Any) -> str:
    if np.ndim(value):  # of a batch
        return some_of(map(_number, np.ravel(value)), np.size(value))
    return significant(float(value)) if np.asarray(value).dtype.kind == "f" else str(value)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _has_chain_axis(caption: Caption, tree: Any, axis: int) -> bool:
    leaves = jax.tree.leaves(tree)
    if getattr(leaves[0], "names", None) is not None:
        return leaves[0].per_chain
    firsts = {np.shape(leaf)[axis : axis + 1] for leaf in leaves}
    return caption.per_chain and len(firsts) == 1 and firsts != {()}


def _blank_unless(passed: np.ndarray, column: Column) -> Column:
    return column._replace(show=lambda row: column.show(row) if passed[row] else "")
