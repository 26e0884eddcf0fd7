"""What `sample_until` returns."""

import enum
import importlib
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxdiag._core.printable import Printable
from jaxdiag._core.sample import Buffered, require_single_run
from jaxdiag._core.trees import PyTree
from jaxdiag._sampling.tally import Info, Tally
from jaxdiag._verdict.result import Verdict


class Stop(enum.IntEnum):
    """Why a run ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Run(Printable, Buffered):
    """A finished run. Print it for the reason it stopped and the sampler's warnings.

    Every diagnostic takes it in place of draws, and `sample_until` continues it.

    Attributes:
        converged: whether the criterion was met. Divergences do not change it.
        stop: a `Stop` code.
        verdict: the last check, which was of exactly `draws`.
        num_steps: the steps that each chain took.
        thin: the steps between stored draws.
        state, params: the sampler's last state, and the parameters that it was given.
        buffer, num_draws: `(chain, capacity, *event)` leaves, and how many draws are in use.
        info: each chain's mean of the scalar fields of the sampler's `info`, over all steps.
        ebfmi: each chain's E-BFMI over all steps, or None if `info` has no `energy`.
        num_divergent: each chain's divergences, or None if the sampler reports none.
        tally: the running sums that continuing needs. Its layout is internal.
    """

    converged: Array
    stop: Array
    verdict: Verdict
    num_steps: Array
    thin: Array
    state: Any
    params: Any
    buffer: PyTree
    num_draws: Array
    info: Info
    ebfmi: Array | None
    num_divergent: Array | None
    tally: Tally

    def __bool__(self) -> bool:
        # Otherwise `if run:` would always hold.
        return bool(self.converged)

    @property
    def draws(self) -> PyTree:
        """The buffer cut to length, as `(chain, draw, *event)` leaves."""
        if isinstance(self.num_draws, jax.core.Tracer):
            raise TypeError(
                "run.draws has no fixed length under jit or vmap. Pass the run itself to a "
                "diagnostic, or use run.buffer with run.num_draws."
            )
        require_single_run(self)
        return jax.tree.map(lambda leaf: leaf[:, : int(self.num_draws)], self.buffer)

    def to_arviz(self) -> Any:
        """An `InferenceData` (ArviZ 0.23) or a `DataTree` (1.x). It needs the extra `arviz`."""
        return importlib.import_module("jaxdiag.io._to_arviz").to_arviz(self)
