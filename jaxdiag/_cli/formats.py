"""Results on standard output. Long ones are written piece by piece, to need little memory."""

import json
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxdiag._util.grid import Column, Table

_MOST_ROWS = 1000
_WORST_ROWS = 20
_ROWS_PER_PIECE = 10_000


def as_text(table: Table, worst_first: np.ndarray) -> str:
    """Every row, or the worst few where nobody would read them all."""
    if len(table.labels) <= _MOST_ROWS:
        return table.to_text()
    note = f"The worst {_WORST_ROWS} of {len(table.labels):,} rows. --format csv has them all."
    return f"{_rows_of(table, worst_first[:_WORST_ROWS]).to_text()}\n{note}"


def write_csv(table: Table) -> None:
    rows = np.arange(len(table.labels))
    for start in rows[::_ROWS_PER_PIECE]:
        text = _rows_of(table, rows[start : start + _ROWS_PER_PIECE]).to_csv()
        sys.stdout.write(text.partition("\n")[2] if start else text)


def write_json(overall: Mapping[str, Any], variables: Iterable[tuple[str, Any]]) -> None:
    """One object, with a line for each key of `overall` and for each variable."""

    def entry(key: str, value: Any) -> str:
        return f"{json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}"

    heading = "".join(f"  {entry(*item)},\n" for item in overall.items())
    sys.stdout.write(f'{{\n{heading}  "variables": {{')
    for position, item in enumerate(variables):
        sys.stdout.write(f"{',' if position else ''}\n    {entry(*item)}")
    sys.stdout.write("\n  }\n}\n")


def _plain(value: Any) -> Any:
    """`value` in Python's own types, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _rows_of(table: Table, rows: np.ndarray) -> Table:
    def part(column: Column) -> Column:
        return Column(column.name, column.values[rows], lambda row: column.show(rows[row]))

    labels = [table.labels[row] for row in rows.tolist()]
    return Table(table.heading, labels, list(map(part, table.columns)))
