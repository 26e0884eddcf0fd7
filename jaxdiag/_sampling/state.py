"""The state of a run in progress."""

import enum
from typing import Any, NamedTuple

from jax import Array

from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.progress import Figures
from jaxdiag._sampling.statistics import Statistics
from jaxdiag._verdict.result import Verdict


class Phase(enum.IntEnum):
    """Under `vmap`, only the runs in the first of these that occurs advance. The others wait."""

    WARMUP = 0
    SAMPLING = 1
    RETRYING = 2  # about to drop its draws, and sample again
    STOPPED = 3


class Conclusion(NamedTuple):
    """What holds if the run ends at a check, and whether it does.

    Attributes:
        verdict: on the slots from `first` on.
        faults: the `Fault`s of each component.
        rejections: its `far_rejections`, if the sampler tells them.
        unmixed: whether each part of the position that `variables` leaves out has failed, and in
            lockstep the log density and the far tails.
    """

    verdict: Verdict
    first: Array
    faults: Array
    stop: Array
    ends: Array
    rejections: Array | None
    unmixed: dict[str, Array] | None


class LoopState(NamedTuple):
    """Every array of a run in progress.

    Attributes:
        num_steps: those of the warm-up while it lasts, and then those of this attempt.
        state, params: what the sampler's next step takes.
        adaptation, report: the state of the `Warmup`, and its report once it is over.
        figures: for the progress bar, if there is one.
        conclusion: that of the check at which the run has stopped.
    """

    phase: Array
    num_steps: Array
    thin: Array
    next_check: Array
    state: Any
    params: Any
    buffer: Blocks
    statistics: Statistics
    adaptation: Any = None
    report: Any = None
    figures: Figures | None = None
    conclusion: Conclusion | None = None

    @property
    def num_stored(self) -> Array:
        return self.num_steps // self.thin
