"""The caller's choices for a run, checked once."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._draws.selection import checked_patterns
from jaxdiag._ops import xp
from jaxdiag._sampling.sampler import Observe, Sampler, Step
from jaxdiag._util import options as checked
from jaxdiag._util.programs import is_eager
from jaxdiag.criteria._base import Criterion, _parts
from jaxdiag.criteria._tests import Unbiased
from jaxdiag.criteria._thorough import Thorough, or_default

MOST_STEPS = 2**30  # steps are counted in int32
_FEWEST_TO_GIVE_UP, _MARGIN = 1000, 2.5


class Schedule(NamedTuple):
    """Checks at `min_steps`, after each `growth` of the run, and at `max_steps`.

    These are arrays, so that changing them does not compile anew.

    Attributes:
        max_unsettled: takes the place of `max_steps` after a warm-up that has not settled.
    """

    min_steps: Any
    max_steps: Any
    max_unsettled: Any
    growth: Any

    def check_after(self, check: Array) -> Array:
        # Just under 1, so that rounding cannot lift a whole product to the next step.
        product = check.astype(np.float32) * self.growth.astype(np.float32) * (1 - 1e-7)
        return xp.maximum(check + 1, xp.ceil(xp.minimum(product, MOST_STEPS)).astype(np.int32))

    def limit(self, report: Any) -> Array:
        """The most steps, given what the warm-up reports."""
        return xp.where(report is None or report.settled, self.max_steps, self.max_unsettled)


def is_hopeless(num_steps: Array, max_steps: Array, shortfall: Array) -> Array:
    """Whether a run must grow by so much that the estimate's noise cannot explain it."""
    # Early on, slow chains that will arrive look like chains that never will.
    is_late = (num_steps >= _FEWEST_TO_GIVE_UP) & (num_steps >= max_steps // 30)
    room = max_steps.astype(np.float32) / num_steps.astype(np.float32)
    return is_late & (shortfall > _MARGIN * room)


@dataclass(frozen=True)
class Options:
    """Those of `sample_until`."""

    criterion: Criterion
    observe: Observe | None
    schedule: Schedule
    capacity: int | None
    discard: float | None
    allow_divergences: bool
    progress: bool
    give_up: bool
    max_time: float
    on_interrupt: str
    checkpoint: Any
    checkpoint_every: float
    variables: tuple[str, ...] | None
    is_lockstep: bool = False

    @classmethod
    def of(cls, criterion: Criterion | None, given: dict[str, Any]) -> "Options":
        def optional(check: Any, name: str, *limits: float) -> Any:
            return None if given[name] is None else check(name, given[name], *limits)

        ending = checked.choice("on_interrupt", given["on_interrupt"], ("raise", "return"))
        for name, default in {
            "max_time": None,
            "checkpoint": None,
            "on_interrupt": "raise",
        }.items():
            if not is_eager() and given[name] != default:
                raise ValueError(
                    f"{name}={given[name]!r} needs the host, but under jit or vmap the run is one "
                    "compiled loop. Leave it out and bound the run by max_steps, or call outside "
                    "jit and vmap."
                )
        if not isinstance(growth := given["growth"], jax.core.Tracer):
            growth = np.float32(checked.inside("growth", growth, 1))
        first, last = (step_count(name, given[name]) for name in ("min_steps", "max_steps"))
        max_time = optional(checked.number, "max_time", 0)
        return cls(
            criterion=or_default(criterion),
            observe=given["observe"],
            variables=checked_patterns(given["variables"]),
            schedule=Schedule(first, last, last, growth),
            capacity=optional(checked.integer, "capacity", 2),
            discard=optional(checked.share, "discard"),
            max_time=math.inf if max_time is None else max_time,
            on_interrupt=ending,
            checkpoint=given["checkpoint"],
            checkpoint_every=checked.number("checkpoint_every", given["checkpoint_every"], 0),
            **{x: checked.flag(x, given[x]) for x in ("allow_divergences", "progress", "give_up")},
        )

    def with_schedule(self, **counts: int) -> "Options":
        steps = {name: np.int32(count) for name, count in counts.items()}
        return replace(self, schedule=self.schedule._replace(**steps))

    def sampler(self, step: Step) -> Sampler:
        """`step` with what the criterion needs of it."""
        densities = [x.logdensity_fn for x in self.criterion._rules if isinstance(x, Unbiased)]
        # Without `observe`, the draws themselves are what `Unbiased` needs.
        is_whole = self.observe is None and self.variables is None
        is_needed = not is_whole and all(x is densities[0] for x in densities)
        is_thorough = any(isinstance(part, Thorough) for part in _parts(self.criterion))
        logdensity_fn = next(iter(densities), None) if is_needed else None
        tests_gradient = is_thorough and not densities
        return Sampler(step, self.observe, tests_gradient, logdensity_fn, self.variables)


def step_count(name: str, value: Any, most: int = MOST_STEPS) -> Any:
    """An option that counts steps, and may be traced."""
    if isinstance(value, jax.core.Tracer):
        return value.astype(np.int32).clip(1, most)
    return np.int32(min(checked.integer(name, value, 1), most))
