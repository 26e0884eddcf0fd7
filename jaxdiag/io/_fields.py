"""How single fields are spelled. Used on the few rows that show a table's layout."""

import csv
import math
import re

MISSING = ("", "NA", "N/A", "#N/A", "n/a", "na", "<NA>", "NULL", "null", "None", "missing")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan(?:\(\w*\))?|inf(?:inity)?)",
    re.IGNORECASE | re.ASCII,
)
_DECORATED_NUMBER = re.compile(r"[-+('$€£\s]*\d[\d.,'\u2019\s]*+[-%)$€£]?")


def split(row: str, separator: str) -> list[str]:
    """The fields of a row without quotes or padding. A space stands for any run of blanks."""
    if separator == " ":
        row = " ".join(row.split())
    try:
        fields = next(csv.reader([row], delimiter=separator, skipinitialspace=True), [""])
    except csv.Error:  # a field too long for the csv module
        fields = row.split(separator)
    return [field.strip() for field in fields]


def is_number(field: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return _NUMBER.fullmatch(_plain_minus(field)) is not None


def is_decorated_number(field: str) -> bool:
    """Whether this is a number as a spreadsheet displays it, such as `1,234.5` or `5%`."""
    return _DECORATED_NUMBER.fullmatch(_plain_minus(field)) is not None


def is_text(field: str) -> bool:
    return not (field in MISSING or field.lower() in _BOOLEANS or is_number(field))


def to_number(field: str, decimal: str) -> float | None:
    """The value of a field, or None if it is text or has the other decimal mark."""
    if field in MISSING:
        return math.nan
    if not is_number(field):
        return _BOOLEANS.get(field.lower())
    if ("," if decimal == "." else ".") in field:
        return None
    return float(_plain_minus(field).partition("(")[0].replace(",", "."))


def _plain_minus(field: str) -> str:
    return field.replace("\N{MINUS SIGN}", "-")
