"""Work out a table's separator, header and decimal mark from its first rows."""

import itertools
import re
from dataclasses import dataclass
from statistics import mode

from jaxdiag._util.words import quoted
from jaxdiag.io._options import Options
from jaxdiag.io._text.bookkeeping import is_chain
from jaxdiag.io._text.fields import is_decorated_number, is_number, is_text, split
from jaxdiag.io._text.levels import is_level, joined_names, names_the_index
from jaxdiag.io._text.load import Text

_SEPARATORS = "\t;,| "  # the earlier one wins a tie
_HEAD_ROWS = 60
_PROBE_ROWS = 5
_COST_OF_SPLITTING = 40  # bytes of Python strings per byte of a row
# The left of a wide table shows its layout as well as all of it does.
_PROBE_LENGTH = 2000
_PROBE_COLUMNS = 24
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MOST_LEVELS = 8
_ABOVE_SETTINGS = re.compile(r"""\W*#([^=\n]+)\n(?:.*\n)*?"?#(?:sampler|n_varied|walkers)=""")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[\]]{0,100}\])")


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: str
    names: list[str] | None  # None without a header
    first_row: int  # the index in `Text.rows` of the first row of data


def find_dialect(text: Text, options: Options) -> Dialect:
    lines = text.rows[:_HEAD_ROWS]
    options.memory.check(text.source, _COST_OF_SPLITTING * max(map(len, lines)))
    separator = _find_separator(text, [line[:_PROBE_LENGTH] for line in lines], options.decimal)
    if separator == " ":
        separator = _separator_of_header(lines)
    rows = [_first_fields(line, separator) for line in lines]
    first_row = _count_rows_above_data(rows)
    names = _commented_header(text, separator, lines[0])
    if levels := _rows_of_header(rows, first_row):
        first_row, names = levels.stop, _names_of_levels(text, levels, lines, separator)
    elif first_row:
        header_row = _choose_header(rows, first_row)
        first_row = header_row + 1
        names = _header_names(text, header_row, lines, separator)
    return Dialect(
        separator=separator,
        decimal=options.decimal or _find_decimal(text, rows, first_row),
        names=names,
        first_row=first_row,
    )


def _first_fields(line: str, separator: str) -> list[str]:
    fields = split(line[:_PROBE_LENGTH], separator)
    is_cut = len(line) > _PROBE_LENGTH and len(fields) > 1
    return (fields[:-1] if is_cut else fields)[:_PROBE_COLUMNS]


def _find_separator(text: Text, lines: list[str], decimal: str | None) -> str:
    """The separator that yields the most numbers, or failing that the most fields."""
    probe = lines[-_PROBE_ROWS:]
    if all(is_number(line.strip()) for line in lines[1:]) and any(
        "," in line for line in lines[1:]
    ):
        has_one_name = "," not in lines[0] and is_text(lines[0])
        has_no_header = is_number(lines[0].strip())
        if (has_one_name and decimal != ".") or (has_no_header and decimal == ","):
            return ";"
        if has_no_header and decimal is None:
            raise text.refusal(
                1,
                f"{quoted(lines[1])} could be two whole numbers or one with a decimal comma. "
                "Add a header, or give the mark as decimal= (--decimal).",
            )

    def count_numbers(separator: str) -> int:
        return sum(is_number(field) for line in probe for field in split(line, separator))

    best = max(_SEPARATORS, key=count_numbers)
    if count_numbers(best) and any(best in line for line in probe):
        return best
    return max(_SEPARATORS[:-1], key=lines[0].count)


def _separator_of_header(lines: list[str]) -> str:
    """Blanks within a field can yield the most numbers. Then only the header fits the rows."""
    rows = lines[-_PROBE_ROWS:-1][1:] or lines[-1:]  # the last may be cut off
    for separator in _SEPARATORS[:-1]:
        widths = {line.rstrip().count(separator) for line in rows}
        header = next((x for x in lines if {x.rstrip().count(separator)} == widths != {0}), "")
        is_header = all(
            map(is_text, _without_trailing_blanks(_first_fields(header, separator))[1:])
        )
        if header and is_header and any(len(row.split()) != len(header.split()) for row in rows):
            return separator
    return " "


def _count_rows_above_data(rows: list[list[str]]) -> int:
    """Data starts at the first row that has numbers where the later rows have them."""
    probe = rows[-_PROBE_ROWS:]
    columns = enumerate(itertools.zip_longest(*probe, fillvalue=""))
    numeric = {index for index, column in columns if _is_numeric(column)}
    for index, row in enumerate(rows):
        fields = [field for column, field in enumerate(row) if column in numeric]
        is_pandas_header = len(row) > 1 and row[:3] == ["", "0", "1"][: len(row)] and index == 0
        has_words = any(is_text(field) and not is_decorated_number(field) for field in fields)
        is_title = len(row) == 1 < len(numeric)
        if any(fields) and not (has_words or is_pandas_header or is_title):
            return index
    return len(rows)


def _is_numeric(column: tuple[str, ...]) -> bool:
    """Whether a column ends in numbers. In a short file, its top may still be the header."""
    return any(field and not is_text(field) for field in column[-2:])


def _choose_header(rows: list[list[str]], num_above_data: int) -> int:
    """The row that names every column and reads least like a title or a damaged draw."""
    width = mode(len(_without_trailing_blanks(row)) for row in reversed(rows[-_PROBE_ROWS:]))

    def names_every_column(index: int) -> bool:
        names = _without_trailing_blanks(rows[index])
        return len(names) == width > 1 and all(names[1:])

    def count_numbers(index: int) -> int:
        return sum(map(is_number, rows[index]))

    def count_oddities(index: int) -> tuple[int, int]:
        return count_numbers(index), sum(" " in field for field in rows[index])

    if complete := list(filter(names_every_column, range(num_above_data))):
        return min(complete, key=count_oddities)
    return min(reversed(range(num_above_data)), key=count_numbers)


def _rows_of_header(rows: list[list[str]], num_above_data: int) -> range | None:
    """The rows of a header that has several."""
    if not num_above_data or num_above_data == len(rows):
        return None
    # A level may be all numbers, and then only the names of the index show where the data starts.
    for end in range(2, min(_MOST_LEVELS, len(rows) - 1)):
        if names_the_index(rows[end], rows[end + 1]):
            first_column = len(_without_trailing_blanks(rows[end]))
            is_full = [len(x) == len(rows[end]) and all(x[first_column:]) for x in rows[: end - 1]]
            if any(is_full):
                return range(is_full.index(True), end + 1)
    top, data = _choose_header(rows, num_above_data), rows[num_above_data]
    lower = rows[top + 1 : num_above_data]
    if lower and all(len(x) == len(rows[top]) and is_level(x, rows[top], data) for x in lower):
        return range(top, num_above_data)
    return None


def _names_of_levels(text: Text, header: range, lines: list[str], separator: str) -> list[str]:
    rows = [split(lines[row], separator) for row in header]
    index = []
    if names_the_index(rows[-1], split(lines[header.stop], separator)):
        index = _without_trailing_blanks(rows.pop())
    elif not rows[0][0] or any(is_chain(row[0]) for row in rows[1:]):
        index = [""]
    columns = list(itertools.zip_longest(*rows, fillvalue=""))[len(index) :]
    while columns and not any(columns[-1]):
        columns.pop()
    text.remarks.append(
        f"{text.source}: took lines {text.line_of(header[0])} to {text.line_of(header[-1])} "
        "for its header."
    )
    # pandas writes the name of each level above the index.
    return [*index, *joined_names(columns, [row[0] for row in rows] if index else [])]


def _header_names(text: Text, row: int, lines: list[str], separator: str) -> list[str]:
    header = lines[row]
    names = _without_trailing_blanks(split(header, separator))
    if separator == "," and "[" in header and '"' not in header:
        names = [name.strip() for name in _COMMA_OUTSIDE_BRACKETS.split(header.rstrip(", "))]
    if any("." in name and is_number(name) for name in names):
        word = next(filter(is_text, names), names[0])
        raise text.refusal(
            row, f"{quoted(word)} is among numbers, so this is neither header nor draw. Correct it."
        )
    if row + 1 < len(lines) and header.startswith('"'):
        below = lines[row + 1]
        if (
            below.startswith('"')
            and len(_without_trailing_blanks(split(below, separator))) == len(names) + 1
        ):
            return ["", *names]  # R's write.table gives its row names no heading
    return names


def _commented_header(text: Text, separator: str, first_line: str) -> list[str] | None:
    """The names in a comment with one word per column.

    `numpy.savetxt` writes them last, and CosmoSIS first, above its settings.
    """
    comments = text.comments_above(0).strip()
    width = len(split(first_line, separator))
    candidates = [split(comments.rpartition("\n")[2].lstrip("# "), separator)]
    if first := _ABOVE_SETTINGS.match(comments):
        names = split(first[1].rstrip(separator), " " if separator == "\t" else separator)
        candidates.insert(0, names)
    for names in candidates:
        if len(names) == width and all(map(is_text, names[1:] or names)):
            return names
    return None


def _find_decimal(text: Text, rows: list[list[str]], first_row: int) -> str:
    numbers = [
        field for row in rows[first_row:] for field in row if "," in field and is_number(field)
    ]
    if not numbers:
        return "."
    if all(map(_COULD_BE_THOUSANDS.fullmatch, numbers)):
        row = next(index for index, fields in enumerate(rows) if numbers[0] in fields)
        raise text.refusal(
            row,
            f"the comma in {quoted(numbers[0])} could mark decimals or thousands. "
            "Give decimal=',' (--decimal ,), or save the file without thousands separators.",
        )
    return ","


def _without_trailing_blanks(fields: list[str]) -> list[str]:
    return fields[: max((index + 1 for index, field in enumerate(fields) if field), default=0)]
