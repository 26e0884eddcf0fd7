"""Why a run ends."""

import enum
from typing import Any

import numpy as np


class Stop(enum.IntEnum):
    """Why a run ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    DIVERGENT = 3
    TIME_LIMIT = 4
    INTERRUPTED = 5  # by Ctrl-C; also a checkpoint of a run that was still going
    STALLED = 6  # it gave up, because max_steps would not be enough
    BROKEN_STEP = 7  # the draws look mixed, but the step does not sample its target
    ROUNDING = 8  # under `jit`, the log density was rounded by as much as it changes
    FUNNEL = 9  # no step diverged, but the step is too long for a tail
    UNSETTLED = 10  # many short chains had not forgotten their starts when the warm-up ended

    def __str__(self) -> str:
        return self.name

    @property
    def in_words(self) -> str:
        return _WORDS[self]


class StopCodes(np.ndarray):
    """An array of `Stop` codes that prints their names. What is computed from it is plain."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(np.asarray(self)[index]).view(StopCodes)

    def __repr__(self) -> str:
        names: Any = {"int": lambda code: Stop(code).name}
        return np.array2string(np.asarray(self), formatter=names)

    __str__ = __repr__

    def __format__(self, spec: str) -> str:
        is_numeric = spec[-1:].isalpha() and spec[-1] != "s"
        return format(np.asarray(self) if is_numeric else str(self), spec)

    @property
    def name(self) -> str:
        return Stop(int(self)).name


_WORDS = {
    Stop.CONVERGED: "converged",
    Stop.MAX_STEPS: "stopped at max_steps",
    Stop.NON_FINITE: "stopped by a NaN or infinite draw",
    Stop.DIVERGENT: "stopped by divergences",
    Stop.FUNNEL: "stopped by a funnel",
    Stop.UNSETTLED: "stopped by a warm-up that did not settle",
    Stop.BROKEN_STEP: "stopped by a broken step",
    Stop.ROUNDING: "stopped by rounding in the log density",
    Stop.TIME_LIMIT: "stopped at max_time",
    Stop.INTERRUPTED: "interrupted",
    Stop.STALLED: "gave up, since max_steps would not be enough",
}
HALTS = (Stop.TIME_LIMIT, Stop.INTERRUPTED)  # which come from outside, between two checks

# What a check of a run must say if the run did not end at a check that it passed or merely missed.
OBJECTIONS = {
    Stop.NON_FINITE: "The run met a NaN or infinite draw. Print it to see where.",
    Stop.ROUNDING: (
        "Rounding in the log density is as large as its changes, so the draws are biased. Set "
        "jax_enable_x64, or sample outside jit and vmap, where that is done for you."
    ),
    Stop.FUNNEL: "The sampler could not enter a funnel, so the draws are biased. Print the run.",
    Stop.UNSETTLED: "The chains had not forgotten their starts when the draws began.",
    **dict.fromkeys(
        HALTS, "The run was stopped between two checks, so it has not passed one. Resume it."
    ),
}
