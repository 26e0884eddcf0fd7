"""The table of any diagnostic's result."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdiag._diagnostics.heidelberger_welch import HeidelbergerWelchResult
from jaxdiag._diagnostics.raftery_lewis import RafteryLewisResult
from jaxdiag._sampling.run import Run
from jaxdiag._summary import Summary, summary
from jaxdiag._summary.result import summary_table
from jaxdiag._util.grid import Column, Table
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.words import significant
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status

_TITLES = {
    "PsrfResult": "Potential scale reduction factor (Gelman-Rubin)",
    "HeidelbergerWelchResult": "Heidelberger-Welch: stationarity test, then halfwidth test",
    "RafteryLewisResult": "Raftery-Lewis run length",
    "MixingResult": "Mixing test",
}


def table(
    result: Any, *, names: Sequence[str] | None = None, per_chain: bool | None = None
) -> Table:
    """Any diagnostic's result, a `Summary` or a `Verdict` as a table with a row per component.

    It is a string that also renders in notebooks, and has `to_pandas()` and `to_csv()`.

    Args:
        names: one name per component, or one per leaf.
        per_chain: whether the leaves begin with a chain axis. By default they do for
            `heidelberger_welch` and `raftery_lewis`. Pass True for `geweke` or `spectrum0`.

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
    has_fields = type(result).__module__.startswith("jaxdiag.") and hasattr(result, "_asdict")
    fields = result._asdict() if has_fields else {"value": result}
    # A field that is one number for the whole tree, as a monitor's count is, goes in the title.
    tree = list(fields.values())[-1]
    shape = _shapes(tree)
    overall = [f"{name} {x}" for name, x in fields.items() if _shapes(x) != shape]
    fields = {name: x for name, x in fields.items() if _shapes(x) == shape}
    leading = int(_has_chain_axis(result, tree) if per_chain is None else per_chain)
    labels: Sequence[str] = Labels(tree, leading, names)
    values = {name: flatten(x, leading) for name, x in fields.items()}
    if leading:
        num_chains = len(next(iter(values.values())))
        chains = np.repeat(np.arange(num_chains), len(labels))
        values = {"chain": chains} | {name: x.ravel() for name, x in values.items()}
        labels = list(labels) * num_chains
    columns = [_column(name, x) for name, x in values.items()]
    if isinstance(result, HeidelbergerWelchResult):
        columns = _blank_after_failure(columns, values["stest"])
    return Table(
        ", ".join(filter(None, [_TITLES.get(type(result).__name__), *overall])), labels, columns
    )


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _has_chain_axis(result: Any, tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    if getattr(leaves[0], "names", None) is not None:
        return leaves[0].per_chain
    firsts = {np.shape(leaf)[:1] for leaf in leaves}
    is_per_chain = isinstance(result, HeidelbergerWelchResult | RafteryLewisResult)
    return is_per_chain and len(firsts) == 1 and firsts != {()}


def _column(name: str, values: np.ndarray) -> Column:
    if values.dtype == bool:
        return Column(name, values, lambda row: "passed" if values[row] else "failed")
    finite = values[np.isfinite(values)]
    if name in ("chain", "start", "burn_in", "total", "minimum", "thin") and np.all(finite < 1e9):
        return Column(name, values, lambda row: f"{values[row]:.0f}")
    return Column(
        name, values, lambda row: significant(float(values[row]), 4 if abs(values[row]) >= 1 else 3)
    )


def _blank_after_failure(columns: list[Column], passed: np.ndarray) -> list[Column]:
    def blanked(column: Column) -> Column:
        return column._replace(show=lambda row: column.show(row) if passed[row] else "")

    return [x if x.name in ("chain", "stest", "pvalue") else blanked(x) for x in columns]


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
    return Table(title, labels, [*columns, Column("status", status, lambda row: str(status[row]))])
