"""One call of a sampling function: its options, its warm-up, its checkpoint and its ending."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import without_guards
from jaxdiag._sampling import compiled, fingerprint, identity
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.buffer import Buffer, choose_capacity, require_room
from jaxdiag._sampling.checkpoint import Checkpoint
from jaxdiag._sampling.conclusion import Checks, calls_user
from jaxdiag._sampling.float64 import T, in_numpy
from jaxdiag._sampling.live import Bar
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.paced import Paced
from jaxdiag._sampling.programs import is_eager
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.resume import (
    OTHER_MODEL,
    differences,
    draw_after,
    refused,
    require_same_target,
)
from jaxdiag._sampling.run import Run, fingerprint_of
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stages import Plan
from jaxdiag._sampling.tally import Shapes
from jaxdiag._sampling.task import Task, TaskSampler
from jaxdiag._sampling.warming import Unfinished, Warm, Warmed, slices_of
from jaxdiag._sampling.watch import Watch
from jaxdiag._util import options as checks
from jaxdiag._util.trees import holds_tracers, is_key, to_host
from jaxdiag._util.words import plural
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Criterion
from jaxdiag.criteria._thorough import or_default

_STEPS_TO_REPLAY, _STEPS_TO_SKETCH = 32, 4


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
        self.allow_divergences = checks.flag("allow_divergences", options["allow_divergences"])
        limits = (options[x] for x in ("min_steps", "max_steps", "growth"))
        self._schedule = Schedule.of(*limits, allow_divergences=self.allow_divergences)  # type: ignore[misc]
        capacity = options["capacity"]
        self._asked = None if capacity is None else checks.integer("capacity", capacity, 2)
        self._discard = (
            None if options["discard"] is None else checks.share("discard", options["discard"])
        )
        self._progress, self._give_up = (
            checks.flag(x, options[x]) for x in ("progress", "give_up")
        )
        self._observe = observe
        self._bar = Bar() if self._progress and self._is_eager else None
        self._checkpoint = None if path is None else Checkpoint(path)
        self.report: Any = None  # that of the warm-up
        self._unfinished: Unfinished | None = None
        self._capacity = 0
        self._modes, self._is_widened, self._starts_over = ExitStack(), False, False
        self._is_refused: Any = False  # under `jit`, where a wrong `resume` cannot raise

    def carry_out(self, work: Callable[[], Run]) -> Run:
        if not self._is_eager:
            with without_guards():
                return self._dressed(work())
        try:
            with self.watch.deferring_interrupts(), without_guards(), self._modes:
                run = self._with_sketch(work())
                self._save(run)
                run = self._dressed(run)
                run = in_numpy(run) if self._is_widened else run
        except KeyboardInterrupt as interrupt:
            vars(interrupt).setdefault("run", None)
            raise
        finally:
            if self._bar:
                self._bar.close()
            if self._checkpoint is not None:
                self._checkpoint.close()
        if self.watch.was_interrupted:
            _announce_interrupt(run, self._ending)
        return run

    def in_float64(self, work: Callable[..., T], *args: Any) -> T:
        """`work(*args)`, and the rest of this call, in 64-bit mode."""
        self._modes.enter_context(jax.enable_x64(True))
        self._is_widened = True
        return work(*args)

    def stored(self) -> Run | None:
        """The run in the checkpoint, whichever call it is of."""
        return None if self._checkpoint is None else self._checkpoint.peek()

    def start_over(self) -> None:
        """The next `prepare` ignores the checkpoint, which the last found to be of this call."""
        self._starts_over, self._capacity = True, 0

    def prepare(self, task: Task) -> tuple[Any, Any]:
        """The `start` and `params` to sample from, after any checkpoint and any warm-up."""
        self._task, self._sampler = task, TaskSampler(task, self.criterion, self._observe)
        start, params = task.start, task.params
        if self._bar:
            self._bar.compiling()
        if isinstance(start, Run):
            require_single_run(start)
            start = self._on_the_same_target(start)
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
            if holds_tracers(self._is_refused):  # from NaN a step might never end
                schedule = schedule._replace(
                    max_steps=jnp.where(self._is_refused, 0, schedule.max_steps)
                )
            plan, *rest = self._plan(start, params)
            run = compiled.sample(plan, key, _bare(start), params, schedule, *rest)
            return refused(run, self._is_refused) if holds_tracers(self._is_refused) else run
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
        paced = self._unrehearsed(key, start, params, schedule)
        if self.watch.spans_processes or not self.watch.was_interrupted:
            paced.rehearse()
        self.watch.look()
        return paced

    def _unrehearsed(self, key: Array, start: Any, params: Any, schedule: Schedule) -> Paced:
        self.watch.cover((start, params))
        # A copy, or a later change to the user's arrays would change the run's.
        params = jax.tree.map(_on_device, params)
        plan, checks, marks = self._plan(start, params)
        is_hasty = self._task.is_impatient
        return Paced(plan, key, _bare(start), params, schedule, checks, marks, is_hasty)

    def _plan(self, start: Any, params: Any) -> tuple[Plan, Checks, np.ndarray]:
        """Also the fingerprint of the target."""
        is_stored = isinstance(start, Run)
        if is_stored:
            self._capacity = Buffer(start.buffer, start.thin).capacity
        state = start.state if is_stored else start
        step = self._sampler.at(state, params, is_stored)
        needs = self._asked, self.criterion, self._discard or 0.0, step.outcome.draw, self._capacity
        is_unbiased = step.outcome.scores is not None and not self._sampler.tests_gradient
        checks = Checks.of(self.criterion, self._discard, is_unbiased)
        draw = Blocks.of(step.outcome.draw, 1, may_join=not calls_user(checks.rules))
        shapes = Shapes(draw, step.position, choose_capacity(*needs))
        # Under `jit` the rules are part of the program, and nothing tells that theirs is the same.
        is_one_off = not self._is_eager and calls_user(checks.rules)
        sampler = partial(step.sampler) if is_one_off else step.sampler
        return Plan(sampler, shapes, self._progress, self._give_up), checks, step.fingerprint

    def _on_the_same_target(self, run: Run) -> Run:
        for words, differs in self._differences(run).items():
            run = require_same_target(
                run, ~differs, f"This call does not continue the run: {words}."
            )
            self._is_refused = self._is_refused | differs
        return run

    def _differences(self, run: Run, start: Any = None) -> dict[str, Any]:
        """Those of `resume.differences`. Where traces cannot tell, steps are taken to compare.

        Args:
            start: the run's first state, if that is known.
        """
        task, step = self._task, self._sampler.at(run.state, run.params, True)
        require_room(run.buffer, step.outcome.draw)
        is_opaque = step.is_opaque or (task.density is not None and task.density.is_opaque)
        shows_all = self._is_eager and not is_opaque
        found, is_comparable = differences(run, step.fingerprint, task.fits, shows_all)
        if task.fits is not None or not self._is_eager or any(found.values()):
            return found
        if step.is_opaque and is_comparable and (expected := fingerprint_of(run)[:, -1]).any():
            repeat = partial(self._sketch_from, run)
        elif (
            start is not None
            and (step.is_opaque or not is_comparable)
            and run.num_steps >= run.thin
        ):
            steps = max(min(_STEPS_TO_REPLAY, int(run.num_steps)) // int(run.thin), 1) * int(
                run.thin
            )
            expected = fingerprint.sketch(draw_after(run, steps))
            repeat = partial(self._replayed, start, run.params, steps)
        else:
            return found
        return {OTHER_MODEL: np.bool_(fingerprint.is_contradicted(expected, repeat))}

    def _replayed(self, start: Any, params: Any, steps: int) -> np.ndarray:
        paced = self._unrehearsed(self._task.key, start, params, self._schedule)
        walk = paced.after(steps)
        last = jax.tree.map(lambda x: to_host(x)[:, int(walk.clock.num_stored) - 1], walk.stored)
        return fingerprint.sketch(paced.plan.shapes.draw.split(last))

    def _sketch_from(self, run: Run) -> np.ndarray:
        key: Any = self._task.key  # any will do for a resumed run, so this takes a fixed one
        key = (
            jax.random.key(0, impl=jax.random.key_impl(key)) if is_key(key) else np.zeros_like(key)
        )
        walk = self._unrehearsed(key, run.state, run.params, self._schedule).after(_STEPS_TO_SKETCH)
        position = coordinates(walk.state, (run.verdict.num_chains,))
        return fingerprint.sketch(
            (
                position,
                [x.total for x in walk.record.sums.values()],
                jax.tree.map(lambda x: x[:, 0], walk.stored),
            )
        )

    def _with_sketch(self, run: Run) -> Run:
        """If the step calls back to Python, only its results can tell that it is the same later."""
        step = self._sampler.at(run.state, run.params, True) if self._task.fits is None else None
        if step is None or not step.is_opaque or self.watch.halt or self.watch.spans_processes:
            return run
        packed = run.tally.packed.at[:, -1].set(self._sketch_from(run))
        return replace(run, tally=run.tally.with_packed(packed))

    def _from_checkpoint(self, checkpoint: Checkpoint, start: Any, params: Any) -> tuple[Any, Any]:
        task, state, carry = self._task, start, None
        if isinstance(start, Run):
            state, carry = start.state, start.unfinished and start.unfinished.carry
        elif isinstance(start, Unfinished) and task.warm is not None:
            carry, _, _, state, params, _ = task.warm(start.carry, 0)
        self.watch.cover((state, params))
        num_chains = len(
            jax.tree.leaves(self._sampler.at(state, params, isinstance(start, Run)).outcome.draw)[0]
        )

        def difference_from(earlier: dict[str, Any], run: Run) -> str | None:
            if difference := identity.difference(earlier, call):
                return difference
            found = self._differences(run, None if isinstance(start, Run | Unfinished) else start)
            return next((words for words, differs in found.items() if differs), None)

        call = identity.of_call(task.key, num_chains, task.facts())
        if self._starts_over:
            checkpoint.hand_to(call)
            return start, params
        like = state, params, carry
        stored = checkpoint.open(call, like, self.watch.spans_processes, difference_from)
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
    verdict = Verdict(None, None, {}, {}, None, start.verdict.num_chains, None)  # type: ignore[arg-type]
    return replace(
        start, verdict=verdict, params=None, warmup=None, num_gradients=None, notes=Notes()
    )


def _on_device(leaf: Any) -> Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf, may_alias=False)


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
