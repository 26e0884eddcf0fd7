"""One call of a sampling function: its options, its warm-up, its checkpoint and its ending."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import without_guards
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import compiled, identity
from jaxdiag._sampling.buffer import Buffer, choose_capacity
from jaxdiag._sampling.checkpoint import Checkpoint
from jaxdiag._sampling.live import Bar
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.paced import Paced
from jaxdiag._sampling.programs import is_eager, remembered
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stages import Plan, one_step
from jaxdiag._sampling.steps import Sampler, Step, hashable
from jaxdiag._sampling.warming import Unfinished, Warm, Warmed, slices_of
from jaxdiag._sampling.watch import Watch
from jaxdiag._util import options as checks
from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import plural
from jaxdiag.criteria._base import Criterion, Rules
from jaxdiag.criteria._thorough import or_default


@dataclass(frozen=True)
class Task:
    """What a sampling function asks of the loop.

    Attributes:
        start: a first state, a `Run` to continue, or a warm-up that is `Unfinished`.
        facts: what else makes this call the one that it is, by name, for a checkpoint.
        is_impatient: whether divergences fail the run. It compiles in haste, too.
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


class Job:
    """Use it as `job.carry_out(work)`, where `work` calls `prepare` once and then `sample`."""

    def __init__(self, criterion: Criterion | None, options: Mapping[str, Any]) -> None:
        """`options` are all those of `sample_until` but `params`."""
        max_time, path, observe = options["max_time"], options["checkpoint"], options["observe"]
        self._is_eager = is_eager()
        self._ending = checks.choice("on_interrupt", options["on_interrupt"], ("raise", "return"))
        if not self._is_eager:
            _refuse_under_jit(max_time=max_time, checkpoint=path)
            _refuse_under_jit(on_interrupt=None if self._ending == "raise" else self._ending)
        every = checks.number("checkpoint_every", options["checkpoint_every"], 0)
        limit = math.inf if max_time is None else checks.number("max_time", max_time, 0)
        self.watch = Watch(limit, math.inf if path is None else every)
        self.criterion = or_default(criterion)
        self._schedule = Schedule.of(options["min_steps"], options["max_steps"], options["growth"])
        capacity = options["capacity"]
        self._asked = None if capacity is None else checks.integer("capacity", capacity, 2)
        self._discard = checks.share("discard", options["discard"])
        self._progress, self._give_up = (
            checks.flag(x, options[x]) for x in ("progress", "give_up")
        )
        self._observe = None if observe is None else hashable(observe)
        self._bar = Bar() if self._progress and self._is_eager else None
        self._checkpoint = None if path is None else Checkpoint(path)
        self.report: Any = None  # that of the warm-up
        self._unfinished: Unfinished | None = None
        self._capacity = 0

    def carry_out(self, work: Callable[[], Run]) -> Run:
        if not self._is_eager:
            with without_guards():
                return self._dressed(work())
        try:
            with self.watch.deferring_interrupts(), without_guards():
                run = work()
                self._save(run)
                run = self._dressed(run)
        except KeyboardInterrupt as interrupt:
            vars(interrupt).setdefault("run", None)
            raise
        finally:
            if self._bar:
                self._bar.close()
        if self.watch.was_interrupted:
            _announce_interrupt(run, self._ending)
        return run

    def prepare(self, task: Task) -> tuple[Any, Any]:
        """The `start` and `params` to sample from, after any checkpoint and any warm-up."""
        self._task, self._sampler = task, Sampler(hashable(task.step), self._observe)
        start, params = task.start, task.params
        if self._bar:
            self._bar.compiling()
        if isinstance(start, Run):
            require_single_run(start)
            params = start.params if params is None else params
        if self._checkpoint is not None:
            start, params = self._from_checkpoint(self._checkpoint, start, params)
        if isinstance(start, Run):
            self._task = replace(task, notes=task.notes.after(start.notes))
            self.report = start.warmup if task.is_impatient else None
            start = start if start.unfinished is None else start.unfinished
        if not isinstance(start, Unfinished):
            return start, params
        if task.warm is None:
            raise ValueError(
                "This run was stopped in its warm-up. Pass it as resume= to the function that "
                "made it, which can finish that."
            )
        warmed = self._warm_up(task.warm, start.carry)
        return warmed.state, warmed.params

    def sample(self, start: Any, params: Any, key: Array | None = None, **limits: Any) -> Run:
        """One attempt. `limits` replace fields of the `Schedule`."""
        key, schedule = self._task.key if key is None else key, self._schedule._replace(**limits)
        if not self._is_eager:
            plan, rules = self._plan(start, params), Rules.of(self.criterion)
            return compiled.sample(plan, key, _bare(start), params, schedule, rules)
        paced = self._paced(key, start, params, schedule)

        def timed(run: Run) -> Run:
            return replace(run, notes=Notes(paced.pace.seconds_per_step))

        return timed(paced.sample(self.watch, self._bar, lambda run: self._save(timed(run))))

    def first_step(self, state: Any) -> Any:
        """For a warm-up that is made of the sampler's own steps. See `Paced.first_step`."""
        return self._scratch.first_step(state)

    def _warm_up(self, warm: Warm, carry: Any) -> Warmed:
        if not self._is_eager:
            warmed = warm(carry, None)
            self.report = warmed.report
            return warmed
        schedule = self._schedule._replace(
            patience=np.int32(0) if self._task.is_impatient else None
        )
        for index, warmed in enumerate(slices_of(warm, carry, self.watch)):
            self.report = warmed.report
            self._unfinished = None if warmed.is_over else Unfinished(*warmed[:2])
            from_here = partial(self._paced, self._task.key, warmed.state, warmed.params, schedule)
            if index == 0:  # bad options show now, and so does what has to be compiled
                self._scratch = from_here()
            elif self.watch.is_save_due:
                self._save(from_here().so_far())
            if self._bar:
                self._bar.warming_up(int(warmed.num_steps), int(warmed.total))
        del self._scratch
        return warmed

    def _paced(self, key: Array, start: Any, params: Any, schedule: Schedule) -> Paced:
        self.watch.cover((start, params))
        # A copy, or a later change to the user's arrays would change the run's.
        params = jax.tree.map(_on_device, params)
        plan, is_hasty = self._plan(start, params), self._task.is_impatient
        paced = Paced(plan, self.criterion, key, _bare(start), params, schedule, is_hasty)
        if self.watch.spans_processes or not self.watch.was_interrupted:
            paced.rehearse()
        self.watch.look()
        return paced

    def _plan(self, start: Any, params: Any) -> Plan:
        if isinstance(start, Run):
            start, self._capacity = start.state, Buffer(start.buffer, start.thin).capacity
        draw = _shapes_of_draw(self._sampler, self._task.key, start, params)
        capacity = choose_capacity(self._asked, self.criterion, self._discard, draw, self._capacity)
        return Plan(self._sampler, capacity, self._discard, self._progress, self._give_up)

    def _from_checkpoint(self, checkpoint: Checkpoint, start: Any, params: Any) -> tuple[Any, Any]:
        task, state, carry = self._task, start, None
        if isinstance(start, Run):
            state, carry = start.state, start.unfinished and start.unfinished.carry
        elif isinstance(start, Unfinished) and task.warm is not None:
            carry, _, _, state, params, _ = task.warm(start.carry, 0)
        self.watch.cover((state, params))
        call = identity.of_call(self._sampler, task.key, state, params, task.facts())
        like, is_shared = (state, params, carry), self.watch.spans_processes
        stored = checkpoint.open(call, like, is_shared, lambda x, _: identity.difference(x, call))
        if stored is None or (isinstance(start, Run) and start.num_steps > stored.num_steps):
            return start, params
        return stored, stored.params

    def _save(self, run: Run) -> None:
        if self._checkpoint is not None:
            self._checkpoint.write(self._dressed(run))
            self.watch.note_saved()

    def _dressed(self, run: Run) -> Run:
        verdict = replace(run.verdict, criterion=self.criterion)
        notes, unfinished = run.notes.after(self._task.notes), self._unfinished
        run = replace(run, verdict=verdict, warmup=self.report, unfinished=unfinished, notes=notes)
        return self._task.annotate(run)


def _bare(start: Any) -> Any:
    """What the loop does not read must not make it compile again."""
    if not isinstance(start, Run):
        return start
    verdict = replace(start.verdict, criterion=None, values={}, limits={}, places=None)  # type: ignore[arg-type]
    return replace(
        start, verdict=verdict, params=None, warmup=None, num_gradients=None, notes=Notes()
    )


def _on_device(leaf: Any) -> Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf, may_alias=False)


@remembered
def _shapes_of_draw(sampler: Sampler, key: Array, state: Any, params: Any) -> PyTree:
    def draw(key: Array, state: Any, params: Any) -> PyTree:
        return one_step(sampler, key, params, jnp.int32(0), state)[1].draw

    return jax.eval_shape(partial(with_auto_axes, draw), key, state, params)


def _refuse_under_jit(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name}={value!r} needs the host, but under jit or vmap the run is one compiled "
                "loop. Leave it out and bound the run by max_steps, or call outside jit and vmap."
            )


def _announce_interrupt(run: Run, ending: str) -> None:
    place = "in warm-up" if run.unfinished else f"after {plural(int(run.num_steps), 'step')}"
    if ending == "return":
        warnings.warn(f"Interrupted {place}. The run is returned as it stands.", stacklevel=4)
        return
    interrupt = KeyboardInterrupt(
        f"Interrupted {place}. The run is this exception's .run: at a prompt, sys.last_value.run."
    )
    interrupt.run = run  # type: ignore[attr-defined]
    raise interrupt
