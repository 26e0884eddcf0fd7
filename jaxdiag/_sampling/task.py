"""What a sampling function asks of the loop, and its step as the loop takes it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import fingerprint
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.programs import remembered
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.stages import one_step
from jaxdiag._sampling.steps import Observe, Outcome, Sampler, Step, StepOfRun
from jaxdiag._sampling.warming import Warm
from jaxdiag._util.traced import Traced
from jaxdiag.criteria._base import Criterion, _parts
from jaxdiag.criteria._tests import Unbiased
from jaxdiag.criteria._thorough import Thorough


@dataclass(frozen=True)
class Task:
    """What a sampling function asks of the loop.

    Attributes:
        start: a first state, a `Run` to continue, or a warm-up that is `Unfinished`.
        facts: what else makes this call the one that it is, by name, for a checkpoint.
        is_impatient: whether a divergence ends the run early. It compiles in haste, too.
        annotate: adds what only the caller knows to each run that is saved or returned.
        is_traced: whether `step` is a pytree that holds the user's functions only as `Traced`.
            Otherwise it is traced at every call.
        density: the target's log density. Without it, the step stands for the target.
        fits: whether a stored state has the log density that the target gives now.
    """

    key: Array
    step: Step
    start: Any
    params: Any = None
    warm: Warm | None = None
    facts: Callable[[], Mapping[str, Any]] = dict
    notes: Notes = field(default_factory=Notes)
    is_impatient: bool = False
    annotate: Callable[[Run], Run] = lambda run: run
    is_traced: bool = False
    density: Traced | None = None
    fits: Callable[[Any], Any] | None = None


class ReadyStep(NamedTuple):
    """A step that programs can be keyed on, with the shapes of its `outcome` and its `position`.

    Attributes:
        is_opaque: whether the `fingerprint` misses code that the target calls back to.
    """

    sampler: StepOfRun
    outcome: Outcome
    position: Blocks
    fingerprint: np.ndarray
    is_opaque: bool


class TaskSampler:
    """A task's step with what the criterion needs of it, traced once for each kind of state."""

    def __init__(self, task: Task, criterion: Criterion, observe: Observe | None) -> None:
        densities = [x.logdensity_fn for x in criterion._rules if isinstance(x, Unbiased)]
        # Without `observe`, the draws themselves are what `Unbiased` needs.
        is_needed = observe is not None and all(x is densities[0] for x in densities)
        logdensity_fn = next(iter(densities), None) if is_needed else None
        is_thorough = any(isinstance(part, Thorough) for part in _parts(criterion))
        self.tests_gradient = is_thorough and not densities
        self._task, self._sampler = (
            task,
            Sampler(task.step, observe, self.tests_gradient, logdensity_fn),
        )
        self._known: dict[Hashable, ReadyStep] = {}

    def at(self, state: Any, params: Any, is_stored: bool) -> ReadyStep:
        kind = fingerprint.types_of((state, params)), params is None
        if kind not in self._known:
            self._known[kind] = self._ready(state, params, is_stored)
        return self._known[kind]

    def _ready(self, state: Any, params: Any, is_stored: bool) -> ReadyStep:
        task, sampler, marks = self._task, self._sampler, fingerprint.UNKNOWN
        step: Any = sampler
        if any(
            x.sharding.mesh.manual_axes for x in fingerprint.types_of((task.key, state, params))
        ):
            step = partial(
                sampler
            )  # equal to no other: in a `shard_map` the types change on the way
        elif not task.is_traced or sampler.observe is not None:
            step = fingerprint.traced_step(sampler, task.key, state, params, is_stored)
        later, outcome = _shapes_of_step(step, task.key, state, params)
        if task.density is not None:
            marks = fingerprint.of_function(task.density, state)
        elif isinstance(step, Traced):
            marks = fingerprint.of_step(step, state)
        position = Blocks.of(coordinates(later, jax.tree.leaves(outcome.draw)[0].shape[:1]), 1)
        return ReadyStep(
            step, outcome, position, marks, isinstance(step, Traced) and step.is_opaque
        )


@remembered
def _shapes_of_step(sampler: StepOfRun, *operands: Any) -> tuple[Any, Outcome]:
    def step(key: Array, state: Any, params: Any) -> tuple[Any, Outcome]:
        return one_step(sampler, key, params, jnp.int32(0), state)

    return jax.eval_shape(partial(with_auto_axes, step), *operands)
