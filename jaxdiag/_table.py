"""The table of any diagnostic's result."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdiag._diagnostics.results import ModelTest
from jaxdiag._sampling.run import Run
from jaxdiag._summary import Summary, summary
from jaxdiag._summary.result import summary_table
from jaxdiag._util.grid import Caption, Column, Table
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.words import significant
from jaxdiag._verdict.result import Verdict, severity
from jaxdiag._verdict.status import Status


def table(
    result: Any, *, names: Sequence[str] | None = None, per_chain: bool | None = None
) -> Table:
    """Any diagnostic's result, a `Summary` or a `Verdict` as a table with a row per component.

    It is a string that also renders in notebooks, and has `to_pandas()` and `to_csv()`.

    Args:
        names: one name per component, or one per leaf.
        per_chain: whether the leaves begin with a chain axis. Results with several fields, and all
            those of a `Chains`, say so themselves. Pass True for the bare arrays of `geweke`,
            `ebfmi` or `spectrum0`.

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
        return _verdict_table(result, names)
    if isinstance(result, ModelTest):
        names = names or ["model"]
    has_fields = hasattr(result, "_caption")
    caption = result._caption() if has_fields else Caption("")
    fields = result._asdict() if has_fields else {"value": result}
    # A field that is one number for the whole tree, as a monitor's count is, goes in the title.
    tree = fields.get("pvalue", list(fields.values())[-1])
    shape = _shapes(tree)
    overall = [f"{name} {_number(x)}" for name, x in fields.items() if _shapes(x) != shape]
    fields = {name: x for name, x in fields.items() if _shapes(x) == shape}
    leading = int(_has_chain_axis(caption, tree) if per_chain is None else per_chain)
    labels: Sequence[str] = Labels(tree, leading, names)
    values = {name: flatten(x, leading) for name, x in fields.items()}
    if leading:
        num_chains = len(next(iter(values.values())))
        chains = np.repeat(np.arange(num_chains), len(labels))
        values = {"chain": chains} | {name: x.ravel() for name, x in values.items()}
        labels = list(labels) * num_chains
    columns = [_column(name, x) for name, x in values.items()]
    if caption.gate:
        passed = values[caption.gate]
        columns = [_blank_unless(passed, x) if x.name in caption.gated else x for x in columns]
    return Table(", ".join(filter(None, [caption.title, *overall])), labels, columns)


def _number(value: Any) -> str:
    return significant(float(value)) if np.asarray(value).dtype.kind == "f" else str(value)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _has_chain_axis(caption: Caption, tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    if getattr(leaves[0], "names", None) is not None:
        return leaves[0].per_chain
    firsts = {np.shape(leaf)[:1] for leaf in leaves}
    return caption.per_chain and len(firsts) == 1 and firsts != {()}


def _column(name: str, values: np.ndarray) -> Column:
    if values.dtype == bool:
        return Column(name, values, lambda row: "passed" if values[row] else "failed")
    finite = values[np.isfinite(values)]
    if name in ("chain", "start", "burn_in", "total", "minimum", "thin") and np.all(finite < 1e9):
        return Column(name, values, lambda row: f"{values[row]:.0f}")
    return Column(
        name, values, lambda row: significant(float(values[row]), 4 if abs(values[row]) >= 1 else 3)
    )


def _blank_unless(passed: np.ndarray, column: Column) -> Column:
    return column._replace(show=lambda row: column.show(row) if passed[row] else "")


def _verdict_table(verdict: Verdict, names: Sequence[str] | None) -> Table:
    if np.ndim(verdict.converged):
        raise ValueError(
            "This is a batch of verdicts. Pick one with jax.tree.map(lambda x: x[i], it)."
        )
    status = np.array([status.name for status in Status])[flatten(verdict.status)]
    columns = [
        _column(name, np.broadcast_to(flatten(x), status.shape))
        for name, x in verdict.values.items()
    ]
    title = "Converged" if verdict.converged else "Not converged"
    labels = Labels(verdict.status, names=names)
    columns.append(Column("status", status, lambda row: str(status[row])))
    order = np.argsort(severity(flatten(verdict.status)), kind="stable")
    return Table(title, labels, columns, order, verdict._warnings())
