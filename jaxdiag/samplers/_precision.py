"""What a sampler does about rounding in its log density: start again in float64, or stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._sampling.float64 import in_float64, is_float64
from jaxdiag._sampling.job import Job
from jaxdiag._sampling.programs import is_eager
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._sampling.warming import Warm, Warmed
from jaxdiag._util.trees import PyTree, to_host
from jaxdiag._util.words import significant
from jaxdiag.samplers._density import TracedPartial
from jaxdiag.samplers._rounding import MOST_ERROR, rounding_error

T = TypeVar("T")

# To be applied to the starts and the data. It casts them up, or does nothing.
Cast = Callable[[PyTree], PyTree]

_REWRITE = "drop its constant terms, and centre and scale the data and the parameters"


class RoundingError(ValueError):
    """The log density is too coarse to be sampled."""


@dataclass(frozen=True)
class RoundingCheck:
    """It raises a `RoundingError`, or under `jit` fails the run.

    Attributes:
        arguments: from a state to each chain's arguments of `density`.
    """

    density: TracedPartial
    arguments: Callable[[Any], tuple[PyTree, ...]]

    def fails(self, state: Any) -> Any:
        error = rounding_error(self.density, *self.arguments(state))
        if isinstance(error, jax.core.Tracer):
            return error > MOST_ERROR
        if (size := float(to_host(error))) > MOST_ERROR:
            raise RoundingError(
                f"Rounding in the log density is about {significant(size)}, which is as large as "
                "its changes, so the draws would be biased."
            )
        return False

    def during(
        self, warm: Warm, first: int = 32, charge: Callable[[Warmed], Warmed] = lambda x: x
    ) -> Warm:
        """`warm`, checked at step `first`, at each doubling of that, and at its end.

        Rounding makes the step size collapse, so a whole warm-up could take millions of gradients.
        `charge` adds the gradients of one check to its count.
        """

        def checked(carry: Any, steps: int | None) -> Warmed:
            if steps is None:
                return warm(carry, None)
            warmed = warm(carry, 0)
            end = int(warmed.num_steps) + steps
            while (done := int(warmed.num_steps)) < end and not warmed.is_over:
                due = max(first, 2 ** done.bit_length())
                warmed = warm(warmed.carry, min(due, end) - done)
                if warmed.is_over or int(warmed.num_steps) == due:
                    self.fails(warmed.state)
                    warmed = charge(warmed)
            return warmed

        return checked

    def after(self, run: Run, failed_before: Any = False) -> Run:
        """`run`, checked at its last state. One that was halted has not passed, and cannot wait."""
        if is_eager():
            if int(to_host(run.stop)) not in HALTS:
                self.fails(run.state)
            return run
        fails = failed_before | self.fails(run.state)
        stop = jnp.where(fails, int(Stop.ROUNDING), run.stop)
        return replace(run, converged=run.converged & ~fails, stop=stop)


def with_enough_precision(
    work: Callable[[Cast], T], job: Job | None = None, resume: Run | None = None
) -> T:
    """`work`, in float64 if it raises a `RoundingError` or continues a run that was in float64."""
    if not is_eager():
        return work(_as_given)
    has_float64 = jax.enable_x64.value
    earlier = resume if resume is not None or job is None else job.stored()
    widely = in_float64 if job is None else job.in_float64
    try:
        if not has_float64 and earlier is not None and is_float64(earlier.state):
            return widely(work, _widened)
        return work(_as_given)
    except RoundingError as error:
        fault = str(error)
    if has_float64:
        raise ValueError(f"{fault} Keep the starts and all its terms in float64, {_REWRITE}.")
    if resume is not None:
        raise ValueError(f"{fault} So are the draws so far. Leave out resume, to start in float64.")
    if jax.default_backend() not in ("cpu", "gpu"):
        raise ValueError(f"{fault} This device has no float64. Use a CPU or a GPU, or {_REWRITE}.")
    if job is not None:
        job.start_over()
    try:
        return widely(work, _widened)
    except (RoundingError, TypeError, jax.errors.JaxRuntimeError) as error:
        raise ValueError(
            f"{fault} Running it in float64 was no cure. Remove any cast to float32 from it and "
            f"set jax_enable_x64, or {_REWRITE}."
        ) from error


def _as_given(tree: PyTree) -> PyTree:
    return tree


def _widened(tree: PyTree) -> PyTree:
    def widen(leaf: np.ndarray | Array) -> Any:
        return leaf.astype(np.float64) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(widen, tree)
