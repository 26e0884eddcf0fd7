"""What single fields mean. `float` decides what is a number."""

import csv
import math
import re

_MISSING = {"", "NA", "N/A", "#N/A", "n/a", "na", "<NA>", "NULL", "null", "None", "missing"}
_BOOLEANS = {"true": 1.0, "false": 0.0}
_DECORATION = re.compile(
    r"^(?:tensor|[aA]rray|np\.float\d+)\(|, (?:dtype|device|grad_fn)=.*"  # a printed scalar
    r"|^[('$€£\s]+|(?<=-)[$€£]|[.,'\u2019]|(?<=\d)\s(?=\d{3})|\s?[-%)$€£]$"
)


def split(row: str, separator: str) -> list[str]:
    """The fields of a row without quotes or padding. A space stands for any run of blanks."""
    if separator == " ":
        row = " ".join(row.split())
    try:
        fields = next(csv.reader([row], delimiter=separator, skipinitialspace=True), [""])
    except csv.Error:  # a field too long for the csv module
        fields = row.split(separator)
    return [field.strip() for field in fields]


def is_plain(field: str) -> bool:
    """Whether this is a number as `numpy.loadtxt` takes it."""
    try:
        float(field)
    except ValueError:
        return False
    return field.isascii() and "_" not in field


def is_number(field: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return is_plain(_respelled(field))


def is_decorated_number(field: str) -> bool:
    """Whether this is a number as a spreadsheet displays it, such as `1,234.5` or `5%`."""
    return is_number(_DECORATION.sub("", field))


def is_text(field: str) -> bool:
    return not (field in _MISSING or field.lower() in _BOOLEANS or is_number(field))


def to_number(field: str, decimal: str) -> float | None:
    """The value of a field, or None if it is text or has the other decimal mark."""
    if field in _MISSING:
        return math.nan
    if ("," if decimal == "." else ".") in field or not is_number(field):
        return _BOOLEANS.get(field.lower())
    return float(_respelled(field))


def _respelled(field: str) -> str:
    field = field.replace("\N{MINUS SIGN}", "-").replace(",", ".")
    if "." in field:
        field = field.replace("D", "E")  # Fortran's exponent
    return "nan" if field.lower().lstrip("+-").startswith("nan(") else field  # as on Windows
