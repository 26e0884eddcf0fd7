"""The columns of a table that say which chain and draw a row belongs to."""

import re
from dataclasses import dataclass

import numpy as np

from jaxdiag._util.words import listed, quoted
from jaxdiag.io._arrow import Labels
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._table import Table

_CHAIN = ("chain", "chain_id", "replicate_id")
# In order of preference. The empty name is R's row names or a pandas index.
_COUNTER = ("iteration", "iter", "chain_idx", "draw", "step", "")
TRACE_LOG_COUNTER = ("sample", "state", "gen", "generation")
_WARMUP = ("warmup", "is_warmup")
_ROW_NAMES = ("unnamed:_0", "...1")


@dataclass
class Bookkeeping:
    """Positions of columns in a table."""

    chain: int | None
    counter: int | None
    rows: np.ndarray  # those that are not marked as warm-up
    others: list[int]


def canonical(name: str) -> str:
    """One spelling for `Chain`, `.chain` and `chain__`."""
    name = name.lower().replace(" ", "_")
    return "" if name in _ROW_NAMES else name.removeprefix(".").removesuffix("__")


def is_bookkeeping(name: str) -> bool:
    return canonical(name) in (*_CHAIN, *_COUNTER, *_WARMUP)


def find_bookkeeping(table: Table) -> Bookkeeping:
    names = [canonical(name) for name in table.names]
    if not set(names) & set(_COUNTER[:-1]):
        names = [
            "iteration" if name in TRACE_LOG_COUNTER and _may_count(table, index) else name
            for index, name in enumerate(names)
        ]
    kinds = [_columns_named(table, names, kind) for kind in (_CHAIN, _COUNTER, _WARMUP)]
    chain, counter, warmup = (_first_in_use(table, columns) for columns in kinds)
    for column in (counter, warmup):
        if column is not None and column in table.labels:
            raise refusal(
                table.source,
                f"the column {quoted(table.names[column])} holds text. "
                "Give it whole numbers, or rename it.",
            )
    rows = np.arange(len(table.numbers))
    if warmup is not None:
        rows = rows[table.numbers[:, warmup] == 0]
    if not rows.size:
        raise refusal(table.source, "it holds no draws after warm-up. Wait for the sampler.")
    claimed = {index for columns in kinds for index in columns}
    others = [index for index in range(len(names)) if index not in claimed]
    return Bookkeeping(chain, counter, rows, others)


def ranks(table: Table, column: int, rows: np.ndarray) -> Labels:
    """A column's values in `rows`, numbered in sorted order so that the order of rows is moot."""
    if column not in table.labels:
        values, codes = np.unique(table.numbers[rows, column], return_inverse=True)
        return Labels(codes, [f"{value:.15g}" for value in values])
    codes, levels = table.labels[column]
    order = sorted(np.unique(codes[rows]).tolist(), key=lambda code: _natural_key(levels[code]))
    rank = np.zeros(len(levels), int)
    rank[order] = np.arange(len(order))
    return Labels(rank[codes[rows]], [levels[code] for code in order])


def stacked_fits(table: Table, rows: np.ndarray, keys: list[int | None]) -> ReadError:
    """The error for two rows that agree in all the columns that should tell them apart."""
    first, second = sorted(map(int, rows))
    names = [table.names[key] or "row name" for key in keys if key is not None]
    return table.refusal(
        second,
        f"the row repeats the {listed(names)} of line "
        f"{table.text.line_of(table.layout.first_row + first)}, so several fits or chains are "
        "stacked. Split the file, or tell its chains apart in a column named chain.",
    )


def _may_count(table: Table, column: int) -> bool:
    """A model can have a `state` too, but it would not come first or be new in every row."""
    if column in table.labels:
        return False
    return column == 0 or len(np.unique(table.numbers[:, column])) == len(table.numbers)


def _columns_named(table: Table, names: list[str], candidates: tuple[str, ...]) -> list[int]:
    """Columns of one kind, the best first. Fractions show that one is a variable after all."""
    found = [
        index for index, name in enumerate(names) if name in candidates and (name or index == 0)
    ]
    whole = [
        index for index in found if not (np.abs(np.modf(table.numbers[:, index])[0]) > 0).any()
    ]
    return sorted(whole, key=lambda index: candidates.index(names[index]))


def _first_in_use(table: Table, columns: list[int]) -> int | None:
    for column in columns:
        has_labels = column in table.labels and canonical(table.names[column]) != ""
        if has_labels or not np.isnan(table.numbers[:, column]).all():
            _require_filled(table, column)
            return column
    return None


def _require_filled(table: Table, column: int) -> None:
    if column in table.labels:
        codes, levels = table.labels[column]
        is_missing = np.isin(levels, ("", "NA"))[codes]
    else:
        is_missing = ~np.isfinite(table.numbers[:, column])
    if is_missing.any():
        raise table.refusal(
            int(is_missing.argmax()),
            f"the row has no {quoted(table.names[column] or 'row name')}. "
            "Fill it in, or remove the row.",
        )


def _natural_key(label: str) -> list[tuple[int, str]]:
    """Sorts `b[2]` before `b[10]`."""
    pieces = re.split(r"(\d+)", label)
    return [(len(piece) if index % 2 else 0, piece) for index, piece in enumerate(pieces)]
