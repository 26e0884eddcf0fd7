"""A table that prints in a terminal, renders in a notebook, and converts to CSV and pandas."""

import csv
import html
import io
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdiag._util.labels import parameters
from jaxdiag._util.optional import require
from jaxdiag._util.words import (
    inert,
    paragraphs,
    printable,
    short_name,
    significant,
    some_of,
    wrapped,
)

_MOST_ROWS = 200
_ROWS_TO_SHARE = 40  # among the parameters of a longer table
_WORST_ROWS = 10
_MOST_NAMES = 1000
_COUNTS = ("chain", "start", "burn_in", "total", "minimum", "thin")


class Column(NamedTuple):
    """`show(row)` is the text of a cell. `values` holds the same numbers in full."""

    name: str
    values: np.ndarray
    show: Callable[[int], str]


def column_of(name: str, values: np.ndarray) -> Column:
    """Flags as words, counts in full, and other numbers to three or four digits."""
    if values.dtype == bool:
        return Column(name, values, lambda row: "passed" if values[row] else "failed")
    if name in _COUNTS and np.all(values[np.isfinite(values)] < 1e9):
        return Column(name, values, lambda row: f"{values[row]:.0f}")
    return Column(
        name, values, lambda row: significant(float(values[row]), 4 if abs(values[row]) >= 1 else 3)
    )


def run_column(batch: tuple[int, ...], rows_each: int) -> Column:
    """The index of each row's run: a number, or text such as "0,2" in a batch of several axes."""
    places = [
        index[0] if len(batch) == 1 else ",".join(map(str, index)) for index in np.ndindex(batch)
    ]
    values = np.repeat(np.array(places), rows_each)
    return Column("run", values, lambda row: str(values[row]))


class Caption(NamedTuple):
    """What a result with several fields says of itself, in a method `_caption`.

    Attributes:
        per_chain: whether the leaves begin with a chain axis, if the draws had one.
        gate: a field of flags. Where it is False, the fields in `gated` mean nothing.
    """

    title: str
    per_chain: bool = False
    gate: str | None = None
    gated: tuple[str, ...] = ()


class Table(str):
    """What `table` returns. As a string, a table of over 200 rows keeps each parameter's worst."""

    heading: str
    labels: Sequence[str]
    columns: Sequence[Column]
    _worst_first: np.ndarray
    _warnings: Sequence[str]

    def __new__(
        cls,
        heading: str,
        labels: Sequence[str],
        columns: Sequence[Column],
        worst_first: np.ndarray | None = None,
        warnings: Sequence[str] = (),
    ) -> "Table":
        order = np.arange(len(labels)) if worst_first is None else worst_first
        rows, notes = _abridged(labels, order)
        self = super().__new__(cls, _as_text(heading, labels, columns, rows, [*notes, *warnings]))
        self.heading, self.labels, self.columns = heading, labels, columns
        self._worst_first, self._warnings = order, warnings
        return self

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)

    def to_text(self) -> str:
        """Aligned text with every row."""
        return _as_text(
            self.heading, self.labels, self.columns, range(len(self.labels)), self._warnings
        )

    def to_csv(self) -> str:
        """Every row at full precision. Names that a spreadsheet would run get an apostrophe."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["variable", *(inert(column.name) for column in self.columns)])
        names = (inert(printable(label)) for label in self.labels)
        writer.writerows(zip(names, *(column.values for column in self.columns), strict=True))
        return text.getvalue()

    def to_pandas(self) -> Any:
        """Every row as a DataFrame. It needs the extra `pandas`."""
        pandas = require("pandas", "pandas")
        columns = {column.name: column.values for column in self.columns}
        return pandas.DataFrame(columns, index=pandas.Index(list(self.labels), name="variable"))

    def _repr_html_(self) -> str:
        shown, notes = _abridged(self.labels, self._worst_first)
        header, *rows = _cells(self.labels, self.columns, shown, printable)
        head = "".join(_element("th", name) for name in header)
        body = "".join(
            f"<tr>{_element('th', row[0])}{''.join(_element('td', x) for x in row[1:])}</tr>"
            for row in rows
        )
        caption = _element("caption", " ".join([self.heading, *notes, *self._warnings]).strip())
        return f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def as_html(text: str, table: Table | None = None) -> str:
    """A result's text as paragraphs, the first in bold, and then its table, folded away."""
    lines = "".join(
        f'<p style="margin: 0.2em 0 0.2em {2 * line.startswith(" ")}em">'
        f"{_element('span' if index else 'strong', line.strip())}</p>"
        for index, line in enumerate(paragraphs(text))
    )
    details = f"<details><summary>Details</summary>{table._repr_html_()}</details>" if table else ""
    return f"<div>{lines}{details}</div>"


def _element(tag: str, text: str) -> str:
    # A notebook typesets text between dollar signs, unless each is in its own element.
    return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"


def _as_text(
    heading: str,
    labels: Sequence[str],
    columns: Sequence[Column],
    shown: Sequence[int],
    notes: Sequence[str],
) -> str:
    rows = _cells(labels, columns, shown, short_name)
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def line(cells: list[str]) -> str:
        gaps = [" " * (width - _width(x)) for x, width in zip(cells, widths, strict=True)]
        numbers = (gap + x for gap, x in zip(gaps[1:], cells[1:], strict=True))
        return "  ".join([cells[0] + gaps[0], *numbers]).rstrip()

    return "\n".join(filter(None, [heading, *map(line, rows), *map(wrapped, notes)]))


def _abridged(labels: Sequence[str], worst_first: np.ndarray) -> tuple[Sequence[int], list[str]]:
    """The rows to show, and notes on any others. Every parameter is named."""
    if len(labels) <= _MOST_ROWS:
        return range(len(labels)), []
    names, owners = parameters(labels)
    each = min(max(_ROWS_TO_SHARE // len(names), 1), _WORST_ROWS)
    by_owner = np.argsort(owners[worst_first], kind="stable")
    places = np.arange(len(labels)) - np.searchsorted(*[owners[worst_first][by_owner]] * 2)
    picks = np.union1d(by_owner[places < each], np.arange(_WORST_ROWS))[:_MOST_ROWS]
    rows = np.sort(worst_first[picks])
    notes = [f"{len(rows)} of {len(labels):,} rows, a few of each parameter; to_pandas() has all."]
    if (missing := np.setdiff1d(owners, owners[rows])).size:
        left_out = (short_name(names[index]) for index in missing)
        notes.append(f"Not shown: {some_of(left_out, missing.size, _MOST_NAMES)}")
    return rows.tolist(), notes


def _cells(
    labels: Sequence[str],
    columns: Sequence[Column],
    shown: Sequence[int],
    name: Callable[[str], str],
) -> list[list[str]]:
    header = ["", *(name(column.name) for column in columns)]
    return [header, *([name(labels[row]), *(x.show(row) for x in columns)] for row in shown)]


def _width(text: str) -> int:
    """The terminal cells that `text` fills."""
    if text.isascii():
        return len(text)
    letters = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in letters)
