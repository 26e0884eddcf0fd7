"""What can be found for one component."""

import enum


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
