"""Whether the last field of a file is only the start of one, judging by the fields above it."""

import re
from collections.abc import Sequence

from jaxdiag.io._text.fields import is_number, is_text, to_number

_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d*)(?:[.,](\d*))?(?:[eED][-+]?(\d+))?")
_EXPONENT = re.compile(r"\d[eE][-+]?(\d+)\b")
_FEWEST_TO_SHOW_A_HABIT = 10


def is_cut_field(field: str, column: Sequence[str], rows: Sequence[str]) -> bool:
    """`column` has the same field of the earlier `rows`."""
    if field in column:
        return False
    if not is_number(field):
        starts_a_word = any(other.startswith(field) for other in column)
        starts_a_number = is_number(f"{field}1") or any(
            word.startswith(field.lower().lstrip("+-")) for word in ("nan", "infinity")
        )
        is_among_words = bool(column) and all(map(is_text, column))
        if field and not is_text(field):  # such as NA or True
            return False
        return starts_a_word or (starts_a_number and not is_among_words)
    last = _NUMBER.fullmatch(field)
    numbers = [match for match in map(_NUMBER.fullmatch, column) if match and match[0]]
    if not last:
        return False
    if last[3] is None:
        return _lacks_its_end(last, numbers)
    exponents = [x[3] for x in numbers if x[3]] or _EXPONENT.findall("\n".join(rows))
    if not exponents:
        return last[3] == "0"
    is_habit = len(exponents) >= _FEWEST_TO_SHOW_A_HABIT or any(x[0] == "0" for x in exponents)
    return (is_habit or last[3] == "0") and len(last[3]) < min(map(len, exponents))


def _lacks_its_end(last: re.Match[str], numbers: list[re.Match[str]]) -> bool:
    """For a number without an exponent."""
    decimals = [number[2] or "" for number in numbers]
    is_habit = len(numbers) >= _FEWEST_TO_SHOW_A_HABIT
    # Trailing zeros show a fixed format, in which every number has the same shape.
    is_fixed = len(set(map(len, decimals))) == 1 and any(x[1:].endswith("0") for x in decimals)
    if is_fixed and (len(last[2] or "") < len(decimals[0]) or all(x[3] for x in numbers)):
        return True
    if not is_habit:
        return False
    size, sizes = _size(last), list(map(_size, numbers))
    could_be_a_mantissa = any(number[3] for number in numbers) and 1 <= size < 10
    if could_be_a_mantissa and not min(sizes) / 10 <= size <= 10 * max(sizes):
        return True
    if last[2] is None and size < min(sizes) / 3:
        return True
    # The shortest spelling of a number saves a digit now and then, but seldom two more.
    return last[2] == "" != min(decimals) or _digits(last) < min(map(_digits, numbers)) - 1


def _size(number: re.Match[str]) -> float:
    return abs(to_number(number[0].replace(",", "."), ".") or 0.0)


def _digits(number: re.Match[str]) -> int:
    return len((number[1] + (number[2] or "")).lstrip("0"))
