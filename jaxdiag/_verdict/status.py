"""What can be found for one component."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """What `check` found for one component."""

    PASSED = 0
    CONSTANT = 1  # never moves; no obstacle unless every component is constant
    FAILED = 2
    NON_FINITE = 3  # has a NaN or infinite draw
    UNDEFINED = 4  # a statistic does not exist, as with too few draws, or float32 hides the moves
    COPIED = 5  # two chains, or two stretches of one, have the same draws
    NEARLY_CONSTANT = 6  # would pass, but hardly any draws differ; it counts as a constant
    ALL_NAN = 7  # NaN in every draw, as a quantity that does not apply is; it counts as a constant


WORST_FIRST = (
    Status.FAILED,
    Status.COPIED,
    Status.NON_FINITE,
    Status.UNDEFINED,
    Status.PASSED,
    Status.NEARLY_CONSTANT,
    Status.CONSTANT,
    Status.ALL_NAN,
)


def severity(codes: np.ndarray) -> np.ndarray:
    """Each status as its place from the worst on."""
    return np.argsort(WORST_FIRST)[codes]
