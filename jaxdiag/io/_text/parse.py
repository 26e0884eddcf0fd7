"""Turn the rows of a text file into a `Sheet`, with `numpy.loadtxt`."""

import contextlib
import itertools
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from jaxdiag._util.words import listed, plural
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._text.cut import is_cut_field
from jaxdiag.io._text.dialect import Dialect
from jaxdiag.io._text.fields import is_plain, split
from jaxdiag.io._text.load import Text
from jaxdiag.io._text.sheet import Factor, Sheet

_ROWS_THAT_SHOW_TYPES = 3
_ROWS_THAT_SHOW_A_FORMAT = 1000
_END_OF_ROW = 200  # characters
_SWAP_MARKS = str.maketrans(",.", ".,")


def parse_sheet(
    text: Text, dialect: Dialect, memory: MemoryBudget, *, ends_rows_with_newline: bool = False
) -> Sheet:
    separator, first_row = dialect.separator, dialect.first_row
    rows = text.rows[first_row:]
    first = split(rows[0] if rows else "", separator)
    names = dialect.names or [f"x[{index}]" for index in range(len(first) - (first[-1] == ""))]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise text.refusal(
            first_row - 1, f"several columns are named {listed(repeated)}. Rename them."
        )
    if (padding := first[len(names) :]) and not any(padding):
        blank = separator + '""' * rows[0].endswith('""')
        rows = [row.rstrip(" ").removesuffix(blank * len(padding)) for row in rows]
    line_of = replace(text, rows=[]).line_of  # without the rows, so that they can be freed
    sheet = Sheet(
        text.source,
        names,
        np.empty((0, len(names))),
        place=lambda row: f"line {line_of(first_row + row)}",
        separator=separator,
        has_header=dialect.names is not None,
        remarks=list(text.remarks),
    )
    if rows and _is_cut_off(text, rows, separator, len(names), ends_rows_with_newline):
        rows.pop()
        sheet.remarks.append(
            f"{text.source}, {sheet.place(len(rows))}: dropped the last row, which is cut off. "
            "The sampler may still be running."
        )
    if rows:
        # A short file of short rows must not pass for a huge table.
        values = min(len(rows) * len(names), sum(map(len, rows)) + len(rows))
        memory.reserve(text.source, values=values, names=len(names))
        _fill(sheet, rows, dialect.decimal)
    return sheet


def _is_cut_off(
    text: Text, rows: list[str], separator: str, width: int, needs_newline: bool
) -> bool:
    """Whether a running sampler has only begun the last row."""
    closing = [line for rows_before, line in text.comments if rows_before == len(text.rows)]
    if any("#" in line for line in closing):
        return False
    last = split(rows[-1], separator)
    if len(last) != width or text.is_terminated or closing:
        return len(last) < width
    if needs_newline or (rows[-1].count('"') % 2 and rows[-1].endswith(f'"{last[-1]}')):
        return True
    if last[-1] and not text.rows[-1].endswith(last[-1]):  # a separator or a quote has closed it
        return False
    ends = [row[-_END_OF_ROW:] for row in rows[-_ROWS_THAT_SHOW_A_FORMAT:-1]]
    column = [end.rstrip(" ").rpartition(separator)[2].strip(' \t"') for end in ends]
    return is_cut_field(last[-1], column, ends)


def _fill(sheet: Sheet, rows: list[str], decimal: str) -> None:
    """Parse the plain columns, and number the spellings of the others to interpret each once."""
    # loadtxt knows only decimal points, and only quotes that directly follow the separator.
    marks = _SWAP_MARKS if decimal == "," else {}
    separator = sheet.separator.translate(marks)
    if marks:
        rows = [row.translate(marks) for row in rows]
    if separator != " " and ' "' in rows[0]:
        rows = [row.lstrip(" ").replace(f'{separator} "', f'{separator}"') for row in rows]

    # Most tables show in their first rows which columns are not plain.
    for probe in (rows[:_ROWS_THAT_SHOW_TYPES], rows):
        spellings: dict[int, dict[str, int]] = {
            column: defaultdict(itertools.count().__next__)
            for column in _untidy_columns(sheet, probe, separator)
        }
        with contextlib.suppress(ValueError):
            sheet.numbers = np.loadtxt(
                rows,
                delimiter=None if separator == " " else separator,
                converters={column: seen.__getitem__ for column, seen in spellings.items()},
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        if sheet.numbers.shape == (len(rows), len(sheet.names)):
            break
    else:
        raise refusal(sheet.source, "a field is wrongly quoted. Write the file again.")
    for column, seen in spellings.items():
        levels = [level.translate(marks) for level in seen]
        sheet.interpret(column, Factor(sheet.numbers[:, column].astype(int), levels), decimal)


def _untidy_columns(sheet: Sheet, rows: list[str], separator: str) -> list[int]:
    """The columns with anything but plain numbers. A row of the wrong length is refused."""
    found: set[int] = set()
    for index, row in enumerate(rows):
        fields = split(row, separator)
        is_misshapen = len(fields) != len(sheet.names)
        if row.count('"') % 2 and (is_misshapen or row.endswith(f'"{fields[-1]}')):
            raise sheet.refusal(index, "a quote is left open. Close it, and remove line breaks.")
        if is_misshapen:
            raise sheet.refusal(index, _wrong_length(sheet, index, len(fields)))
        found.update(column for column, field in enumerate(fields) if not is_plain(field))
    return sorted(found)


def _wrong_length(sheet: Sheet, row: int, length: int) -> str:
    width, remedy = len(sheet.names), "Correct the row, or write the file again."
    if width == 1 < length and row == 0:
        remedy = "Give the table a header with a name for each column."
    elif sheet.separator == "," and length > width:
        remedy = "If it has decimal commas, save the file with semicolons between fields."
    reference = "the header" if sheet.has_header else "the first row"
    return f"the row has {plural(length, 'field')}, but {reference} has {width:,}. {remedy}"
