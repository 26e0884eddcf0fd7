"""A table that prints in a terminal, renders in a notebook, and converts to CSV and pandas."""

import csv
import html
import io
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdiag._util.optional import require
from jaxdiag._util.words import inert, printable, short_name

_MOST_ROWS = 200


class Column(NamedTuple):
    """`show(row)` is the text of a cell. `values` holds the same numbers in full."""

    name: str
    values: np.ndarray
    show: Callable[[int], str]


class Table(str):
    """What `table` returns. As a string, a table of over 200 rows keeps its first and last ones."""

    heading: str
    labels: Sequence[str]
    columns: Sequence[Column]

    def __new__(cls, heading: str, labels: Sequence[str], columns: Sequence[Column]) -> "Table":
        self = super().__new__(cls, _as_text(heading, labels, columns, _MOST_ROWS))
        self.heading, self.labels, self.columns = heading, labels, columns
        return self

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)

    def to_text(self) -> str:
        """Aligned text with every row."""
        return _as_text(self.heading, self.labels, self.columns, None)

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
        def element(tag: str, text: str) -> str:
            # A notebook typesets text between dollar signs, unless each is in its own element.
            return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"

        (header, *rows), note = _cells(self.labels, self.columns, _MOST_ROWS, printable)
        head = "".join(element("th", name) for name in header)
        body = "".join(
            f"<tr>{element('th', row[0])}{''.join(element('td', x) for x in row[1:])}</tr>"
            for row in rows
        )
        caption = element("caption", f"{self.heading} {note}".strip())
        return f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _as_text(
    heading: str, labels: Sequence[str], columns: Sequence[Column], max_rows: int | None
) -> str:
    rows, note = _cells(labels, columns, max_rows, short_name)
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def line(cells: list[str]) -> str:
        gaps = [" " * (width - _width(x)) for x, width in zip(cells, widths, strict=True)]
        numbers = (gap + x for gap, x in zip(gaps[1:], cells[1:], strict=True))
        return "  ".join([cells[0] + gaps[0], *numbers]).rstrip()

    return "\n".join(filter(None, [heading, *map(line, rows), note]))


def _cells(
    labels: Sequence[str],
    columns: Sequence[Column],
    max_rows: int | None,
    name: Callable[[str], str],
) -> tuple[list[list[str]], str]:
    """The header and the rows that are shown, and a note on any that are not."""

    def row(index: int) -> list[str]:
        return [name(labels[index]), *(column.show(index) for column in columns)]

    header, total = ["", *(name(column.name) for column in columns)], len(labels)
    if max_rows is None or total <= max_rows:
        return [header, *map(row, range(total))], ""
    half = min(max_rows // 2, 10)
    rows = [
        *map(row, range(half)),
        ["...", *[""] * len(columns)],
        *map(row, range(total - half, total)),
    ]
    return [header, *rows], f"{2 * half} of {total:,} rows shown; to_pandas() has them all."


def _width(text: str) -> int:
    """The terminal cells that `text` fills."""
    if text.isascii():
        return len(text)
    letters = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in letters)
