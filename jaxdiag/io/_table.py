"""Turn the rows of a text file into columns of numbers and columns of text."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxdiag._util.words import listed, plural, quoted
from jaxdiag.io import _fields
from jaxdiag.io._arrow import Labels, parse_columns, parse_numbers
from jaxdiag.io._layout import Layout
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._text import Text, count_lines

_ROWS_THAT_SHOW_TYPES = 10
_HALF_A_NUMBER = re.compile(r"[-+]?(?:[\d.,]+e[-+]?)?", re.IGNORECASE)


@dataclass
class Table:
    text: Text
    layout: Layout
    names: list[str]
    numbers: np.ndarray  # (row, column), with NaN in the columns of text
    labels: dict[int, Labels]  # the columns of text, by position
    remarks: list[str]

    @property
    def source(self) -> str:
        return self.text.source

    def refusal(self, row: int, cause: str) -> ReadError:
        return self.text.refusal(self.layout.first_row + int(row), cause)

    def numeric_columns(self, candidates: Iterable[int]) -> dict[str, int]:
        """The positions of the candidates that hold numbers, by name. Text gets a remark."""
        columns, text = {}, []
        for index in candidates:
            name = self.names[index]
            if index in self.labels:
                text.append(name)
            elif name or not np.isnan(self.numbers[:, index]).all():
                columns[name or f"x[{index}]"] = index
        if text:
            self.remarks.append(f"{self.source}: set aside the text in {listed(text)}.")
        return columns

    def select(self, columns: list[int]) -> np.ndarray:
        """The numbers of some columns, without a copy if they are neighbours."""
        if columns and columns == list(range(columns[0], columns[-1] + 1)):
            return self.numbers[:, columns[0] : columns[-1] + 1]
        return self.numbers[:, columns]


def parse_table(
    text: Text, layout: Layout, memory: MemoryBudget, *, ends_rows_with_newline: bool = False
) -> Table:
    rows, offset = text.rows, layout.offset
    if layout.separator == " ":
        rows, offset = _single_spaced(rows[offset:]), 0
    first = _fields.split(rows[offset : rows.find(b"\n", offset)].decode(), layout.separator)
    names = layout.names or [f"x[{index}]" for index in range(len(first) - (first[-1] == ""))]
    if first[len(names) :] and not any(first[len(names) :]):
        padding = layout.separator * (len(first) - len(names))
        rows, offset = rows[offset:].replace(f"{padding}\n".encode(), b"\n"), 0
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise text.refusal(
            layout.first_row - 1, f"several columns are named {listed(repeated)}. Rename them."
        )

    table = Table(text, layout, names, np.empty((0, len(names))), {}, list(text.remarks))
    end = _end_of_whole_rows(table, rows, offset, ends_rows_with_newline)
    body = memoryview(rows)[offset:end]
    if body:
        shape = count_lines(body), len(names)
        # A short file of short rows must not pass for a huge table.
        memory.reserve(text.source, values=min(shape[0] * shape[1], len(body)), names=shape[1])
        if shape[0] * shape[1] > len(body):
            raise _misshapen_row(table, body)
        _fill(table, body, shape)
    return table


def _single_spaced(rows: bytes) -> bytes:
    rows = rows.replace(b"\t", b" ")
    while b"  " in rows:
        rows = rows.replace(b"  ", b" ")
    return rows.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def _end_of_whole_rows(table: Table, rows: bytes, offset: int, needs_newline: bool) -> int:
    """Where the rows end, less a last one that a running sampler has only begun."""
    text, separator = table.text, table.layout.separator
    closing = text.gaps[-1].lines if text.gaps[-1].rows_before == text.num_rows else b""
    if offset == len(rows) or b"#" in closing:
        return len(rows)
    start = max(rows.rfind(b"\n", 0, -1) + 1, offset)
    last = _fields.split(rows[start:-1].decode(), separator)
    may_end_within_field = not text.is_terminated and not closing and len(last) == len(table.names)
    is_cut = may_end_within_field and (needs_newline or _HALF_A_NUMBER.fullmatch(last[-1]))
    if not is_cut and len(last) >= len(table.names):
        return len(rows)
    table.remarks.append(
        f"{text.source}, line {text.line_of(text.num_rows - 1)}: dropped the last row, which is "
        "cut off. The sampler may still be running."
    )
    return start


def _fill(table: Table, body: memoryview, shape: tuple[int, int]) -> None:
    """Try the parsers from the fastest to the most forgiving."""
    layout = table.layout
    if (numbers := parse_numbers(body, layout, shape)) is not None:
        table.numbers = numbers
        return
    is_text = [False] * shape[1]
    for line in itertools.islice(io.BytesIO(body), _ROWS_THAT_SHOW_TYPES):
        fields = _fields.split(line.decode().rstrip("\n"), layout.separator)
        for index, field in enumerate(fields[: shape[1]]):
            is_text[index] |= not (field in _fields.MISSING or _fields.is_number(field))
    columns = parse_columns(body, layout, is_text) or parse_columns(body, layout, [True] * shape[1])
    if columns is None:
        raise _misshapen_row(table, body)
    table.numbers = np.empty(shape, order="F")
    for index, column in enumerate(columns):
        table.numbers[:, index] = (
            _interpret(table, index, column) if isinstance(column, Labels) else column
        )


def _interpret(table: Table, index: int, column: Labels) -> np.ndarray | float:
    """The numbers that a column spells. A column of words goes to `table.labels` instead."""
    values = [_fields.to_number(level, table.layout.decimal) for level in column.levels]
    if None not in values:
        return np.array(values)[column.codes]
    # Setting aside a damaged column of numbers would let it escape the diagnosis.
    looks_numeric = np.array(
        [_fields.is_number(level) or _fields.is_decorated_number(level) for level in column.levels]
    )
    is_word = np.array([value is None for value in values])
    if looks_numeric[column.codes].sum() < (is_word & ~looks_numeric)[column.codes].sum():
        table.labels[index] = column
        return np.nan
    row = int(np.argmax(is_word[column.codes]))
    raise _not_a_number(table, row, index, column.levels[column.codes[row]])


def _not_a_number(table: Table, row: int, column: int, field: str) -> ReadError:
    name = table.names[column]
    if field == name:
        return table.refusal(
            row, "the header comes again, so several fits are stacked. Split the file."
        )
    remedy = "Correct it, or write NaN."
    if _fields.is_number(field):
        remedy = (
            f"The decimal mark is taken as '{table.layout.decimal}'. "
            "Use one mark throughout, or give decimal= (--decimal)."
        )
    elif _fields.is_decorated_number(field):
        remedy = "Save plain numbers, without thousands separators or units."
    return table.refusal(row, f"{quoted(field)} in column {quoted(name)} is not a number. {remedy}")


def _misshapen_row(table: Table, body: memoryview) -> ReadError:
    width = len(table.names)
    reference = "the header" if table.layout.names else "the first row"
    for row, line in enumerate(io.BytesIO(body)):
        if line.count(b'"') % 2:
            return table.refusal(row, "a quote is left open. Close it, and remove line breaks.")
        fields = _fields.split(line.decode().rstrip("\n"), table.layout.separator)
        if len(fields) != width:
            remedy = "Correct the row, or write the file again."
            if width == 1 < len(fields) and row == 0:
                remedy = "Give the table a header with a name for each column."
            elif table.layout.separator == "," and len(fields) > width:
                remedy = "If it has decimal commas, save the file with semicolons between fields."
            return table.refusal(
                row,
                f"the row has {plural(len(fields), 'field')}, but {reference} has {width:,}. "
                f"{remedy}",
            )
    return refusal(table.source, "a field is too long or wrongly quoted. Write the file again.")
