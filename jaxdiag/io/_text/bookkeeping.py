"""The columns of a table that say which chain and draw a row belongs to."""

import re
from dataclasses import dataclass

import numpy as np

from jaxdiag._util.words import listed, quoted
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._text.sheet import Factor, Sheet

_CHAIN = (
    *("chain", "chain_id", "chain_no", "chain_num", "chain_number", "replicate_id"),
    *("walker", "walker_id"),
)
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
    spare_counters: list[int]  # named like the counter, but ranking below it


def canonical(name: str) -> str:
    """One spelling for `Chain`, `.chain`, `chain_` and `chain__`."""
    name = name.lower().replace(" ", "_")
    return "" if name in _ROW_NAMES else name.removeprefix(".").rstrip("_")


def is_chain(name: str) -> bool:
    return canonical(name) in _CHAIN


def is_bookkeeping(name: str) -> bool:
    return canonical(name) in (*_CHAIN, *_COUNTER, *_WARMUP)


def find_bookkeeping(sheet: Sheet) -> Bookkeeping:
    names = [canonical(name) for name in sheet.names]
    if not set(names) & set(_COUNTER[:-1]):
        names = [
            "iteration" if name in TRACE_LOG_COUNTER and _may_count(sheet, index) else name
            for index, name in enumerate(names)
        ]
    kinds = [_columns_named(sheet, names, kind) for kind in (_CHAIN, _COUNTER, _WARMUP)]
    chain, counter, warmup = (_first_in_use(sheet, columns) for columns in kinds)
    for column in (counter, warmup):
        if column is not None and column in sheet.labels:
            raise refusal(
                sheet.source,
                f"the column {quoted(sheet.names[column])} holds text. "
                "Give it whole numbers, or rename it.",
            )
    rows = np.arange(len(sheet.numbers))
    if warmup is not None:
        rows = rows[sheet.numbers[:, warmup] == 0]
    if not rows.size:
        raise refusal(sheet.source, "it holds no draws after warm-up. Wait for the sampler.")
    claimed = {index for columns in kinds for index in columns}
    others = [index for index in range(len(names)) if index not in claimed]
    spare = [index for index in kinds[1] if index != counter and names[index]]
    return Bookkeeping(chain, counter, rows, others, spare)


def ranks(sheet: Sheet, column: int, rows: np.ndarray) -> Factor:
    """A column's values in `rows`, numbered in sorted order so that the order of rows is moot."""
    if column not in sheet.labels:
        values, codes = np.unique(sheet.numbers[rows, column], return_inverse=True)
        return Factor(codes, [f"{value:.15g}" for value in values])
    codes, levels = sheet.labels[column]
    order = sorted(np.unique(codes[rows]).tolist(), key=lambda code: _natural_key(levels[code]))
    rank = np.zeros(len(levels), int)
    rank[order] = np.arange(len(order))
    return Factor(rank[codes[rows]], [levels[code] for code in order])


def stacked_fits(sheet: Sheet, rows: np.ndarray, keys: list[int | None]) -> ReadError:
    """The error for two rows that agree in all the columns that should tell them apart."""
    first, second = sorted(map(int, rows))
    names = [sheet.names[key] or "row name" for key in keys if key is not None]
    return sheet.refusal(
        second,
        f"the row repeats the {listed(names)} of {sheet.place(first)}, so several fits or chains "
        "are stacked. Split the file, or tell its chains apart in a column named chain.",
    )


def _may_count(sheet: Sheet, column: int) -> bool:
    """A model can have a `state` too, but it would not come first or be new in every row."""
    if column in sheet.labels:
        return False
    return column == 0 or len(np.unique(sheet.numbers[:, column])) == len(sheet.numbers)


def _columns_named(sheet: Sheet, names: list[str], candidates: tuple[str, ...]) -> list[int]:
    """Columns of one kind, the best first. Fractions show that one is a variable after all."""
    found = [
        index for index, name in enumerate(names) if name in candidates and (name or index == 0)
    ]
    whole = [
        index for index in found if not (np.abs(np.modf(sheet.numbers[:, index])[0]) > 0).any()
    ]
    return sorted(whole, key=lambda index: candidates.index(names[index]))


def _first_in_use(sheet: Sheet, columns: list[int]) -> int | None:
    for column in columns:
        has_labels = column in sheet.labels and canonical(sheet.names[column]) != ""
        if has_labels or not np.isnan(sheet.numbers[:, column]).all():
            _require_filled(sheet, column)
            return column
    return None


def _require_filled(sheet: Sheet, column: int) -> None:
    if column in sheet.labels:
        codes, levels = sheet.labels[column]
        is_missing = np.isin(levels, ("", "NA"))[codes]
    else:
        is_missing = ~np.isfinite(sheet.numbers[:, column])
    if is_missing.any():
        raise sheet.refusal(
            int(is_missing.argmax()),
            f"the row has no {quoted(sheet.names[column] or 'row name')}. "
            "Fill it in, or remove the row.",
        )


def _natural_key(label: str) -> list[tuple[int, str]]:
    """Sorts `b[2]` before `b[10]`."""
    pieces = re.split(r"(\d+)", label)
    return [(len(piece) if index % 2 else 0, piece) for index, piece in enumerate(pieces)]
