"""Shares of a count, in integers. In floats a tenth of 70 rounds up to 8."""

from fractions import Fraction
from typing import Any

_LARGEST_DENOMINATOR = 40_000  # its square fits in an int32


def floor_share(share: float, count: Any) -> Any:
    """`floor(share * count)` for a Python or a traced integer."""
    top, bottom = Fraction(share).limit_denominator(_LARGEST_DENOMINATOR).as_integer_ratio()
    return count // bottom * top + count % bottom * top // bottom


def ceil_share(share: float, count: Any) -> Any:
    return -floor_share(share, -count)
