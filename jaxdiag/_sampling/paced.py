"""The run in slices, between which the host has control. Every eager call comes here."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import stages
from jaxdiag._sampling.checker import Checker
from jaxdiag._sampling.conclusion import Checks, conclude
from jaxdiag._sampling.forecast import shortfall
from jaxdiag._sampling.live import Bar, Figures
from jaxdiag._sampling.programs import (
    Program,
    hasty_program,
    is_on_one_cpu,
    is_sharded,
    remembered,
)
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stages import LARGE_BUFFER, Plan
from jaxdiag._sampling.steps import StepOfRun
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.tally import Shapes
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag._sampling.watch import Pace, Watch
from jaxdiag._util.trees import to_host
from jaxdiag._verdict.result import Verdict

_NEVER_WORTH_OPTIMISING = 2**22  # numbers stored, when the sampler is costly to compile as well


class Paced:
    """One attempt at sampling, from a first state or from where a `Run` ended.

    Args:
        is_hasty: whether a short compilation matters more than the speed of the steps.
    """

    def __init__(
        self,
        plan: Plan,
        key: Array,
        start: Any,
        params: Any,
        schedule: Schedule,
        checks: Checks,
        fingerprint: np.ndarray,
        is_hasty: bool,
    ) -> None:
        self.plan, self.pace, self.figures = plan, Pace(), Figures()
        self._key, self._params, self._schedule = key, params, schedule
        self._on_device, self._fingerprint = jax.device_put(schedule), fingerprint
        self._is_on_cpu = is_on_one_cpu((plan, key, start, params))
        static = plan.sampler, plan.shapes, not self._is_on_cpu and is_sharded((start, params))
        begin = _BEGIN["hasty" if self._is_on_cpu else "usual"]
        self._walk, news = begin(static, key, start, params, self._on_device)
        self._take_in(news)
        self._due = self._next_check
        size = sum(x.size for x in jax.tree.leaves(self._walk.stored))
        self._is_small = self._is_on_cpu and size <= LARGE_BUFFER
        self._check = Checker(checks, self._is_on_cpu)
        is_hasty &= self._is_on_cpu and size <= _NEVER_WORTH_OPTIMISING
        self._kind = "hasty" if is_hasty else "usual"
        self._advance = _ADVANCE[self._kind].bound(static[:2], *self._operands(0))

    def rehearse(self) -> None:
        """Compile everything now, so that nothing has to be compiled when it is time to stop."""
        tried = _tried((self.plan, self._kind), self._check.checks, *self._operands(0))
        if not tried:
            self._take(0)
            self.so_far()
            tried.append(True)

    def sample(self, watch: Watch, bar: Bar | None, save: Callable[[Run], None]) -> Run:
        while True:
            while self._num_steps < self._due:
                if watch.halt is not None:
                    return self._ended(bar, self.so_far(watch.halt))
                if watch.is_save_due:
                    save(self.so_far())
                watch.timed(self.pace, self._take, self._due - self._num_steps)
                if bar:
                    counts = self._num_steps, self._due, self._schedule.max_steps
                    bar.sampling(*counts, self._num_divergent, self.figures)
            if (run := self._checked()) is not None:
                return self._ended(bar, run)
            if self._next_check == self._due:  # it was resumed at this very check
                self._take(0)
            self._due = self._next_check

    def so_far(self, ending: Stop = Stop.INTERRUPTED) -> Run:
        """The run as it stands. It shares memory with this one, until the next step."""
        return self._finish(self._screen(is_final=True), ending)[0]

    def after(self, steps: int) -> Walk:
        """The chains that many steps on, without any check."""
        self._take(steps)
        return self._walk

    def first_step(self, state: Any) -> Any:
        """The state after step 0 from `state`, by the program that samples. It spoils the run."""
        zero = jax.device_put(np.int32(0), _place_of(self._walk.clock.num_steps))
        self._walk = self._walk._replace(
            clock=self._walk.clock._replace(num_steps=zero), state=state
        )
        self._num_steps = 0
        self._take(1)
        return self._walk.state

    def _checked(self) -> Run | None:
        """The run, if it ends at this check."""
        num_steps = self._clock.num_steps
        may_stall = self.plan.give_up and self._schedule.may_give_up(num_steps)

        def is_hopeless(verdict: Verdict) -> bool:
            return may_stall and self._schedule.is_hopeless(num_steps, shortfall(verdict))

        screened = self._screen(bool(self._must_end or may_stall or self.plan.progress))
        if screened is None:
            return None
        is_stalled = not self._must_end and is_hopeless(screened)
        if not (self._must_end or is_stalled or screened.converged):
            return None
        run, is_decided = self._finish(screened, Stop.STALLED if is_stalled else Stop.MAX_STEPS)
        return run if self._must_end or is_decided or is_hopeless(run.verdict) else None

    def _screen(self, is_final: bool) -> Any:
        screened = self._check.screen(self._walk, self._clock, is_final)
        if self.plan.progress and screened is not None and self._num_steps:
            self.figures = self._check.figures(self._walk, self._clock, screened)
        return screened

    def _ended(self, bar: Bar | None, run: Run) -> Run:
        if bar:
            bar.stopped(self._num_steps, self._num_divergent, self.figures)
        return run

    def _take(self, steps: int) -> None:
        (clock, state, kept), news = self._advance(*self._operands(self._num_steps + steps))
        self._walk = Walk(clock, state, *kept)
        self._take_in(news)

    def _operands(self, until: int) -> tuple[Any, ...]:
        clock, state, *kept = self._walk
        return tuple(kept), clock, state, self._key, self._params, self._on_device, np.int32(until)

    def _take_in(self, news: Array) -> None:
        num_steps, thin, next_check, must_end, num_divergent = to_host(news)
        self._clock, self._num_steps = Clock(num_steps, thin), int(num_steps)
        self._next_check, self._must_end = int(next_check), bool(must_end)
        self._num_divergent = math.nan if num_divergent < 0 else num_divergent

    def _finish(self, screened: Verdict, ending: Stop) -> tuple[Run, bool]:
        """The run if it ends here, and whether what was found is a reason to end it."""
        walk, shapes = self._walk, self.plan.shapes
        findings = self._check.confirm(walk, self._clock, screened)
        kept = self._check.kept(walk.stored, int(findings.first))
        # From NumPy or from the device, a verdict must meet the same program.
        findings = jax.device_get(findings) if self._is_on_cpu else findings
        operands = findings, self._check.checks.levels, self._on_device, np.int32(ending)
        finish = _FINISH["hasty" if self._is_small else "usual"]
        run, is_decided = finish(shapes, walk, self._fingerprint, *operands)
        run = stages.assemble(run, shapes, walk, self._params, kept)
        return jax.block_until_ready(run), bool(to_host(is_decided))


@remembered
def _tried(static: Any, *operands: Any) -> list[bool]:
    """A list that lasts as long as the programs for these arguments do."""
    return []


def _place_of(array: Array) -> Any:
    return array.sharding if array.committed else None


def _news(walk: Walk, schedule: Schedule, earliest_check: Array) -> list[Array]:
    """All that the host needs after a slice. Stacked, it takes one transfer."""
    count = jnp.nan_to_num(walk.record.num_divergent, nan=-1)
    news = *walk.clock, schedule.first_check_from(earliest_check), stages.must_end(walk, schedule)
    return [x.astype(jnp.int32) for x in (*news, count)]


def _begin(static: tuple[StepOfRun, Shapes, bool], *operands: Any) -> tuple[Walk, Array]:
    sampler, shapes, is_sharded = static

    def begin(key: Array, start: Any, params: Any, schedule: Schedule) -> tuple[Walk, Any]:
        take_step = stages.stepper(sampler, shapes, key, params)
        walk = Walk.begin(take_step, start, shapes)
        if is_sharded:  # no step is taken, but the compiler learns where the buffer belongs
            walk = walk.stretch(take_step, jnp.minimum(schedule.max_steps, 0))
        return walk, _news(walk, schedule, walk.clock.num_steps)

    walk, news = with_auto_axes(begin, *operands)
    return walk, jnp.stack(news)


def _advance(static: tuple[StepOfRun, Shapes], *operands: Any) -> tuple[Any, Array]:
    def advance(kept: Any, clock: Clock, state: Any, key: Array, params: Any, *limits: Any) -> Any:
        schedule, until = limits
        take_step = stages.stepper(*static, key, params)
        walk = stages.advance(take_step, Walk(clock, state, *kept), until)
        news = _news(walk, schedule, walk.clock.num_steps + 1)
        return (walk.clock, walk.state, (walk.stored, walk.record)), news

    walk, news = with_auto_axes(advance, *operands)
    return walk, jnp.stack(news)


def _finish(shapes: Shapes, *operands: Any) -> tuple[Run, Array]:
    def finish(walk: Walk, fingerprint: Array, *rest: Any) -> tuple[Run, Array]:
        conclusion = conclude(walk, *rest)
        return stages.finish(shapes, walk, conclusion, fingerprint), conclusion.is_decided

    return with_auto_axes(finish, *operands)


def _two_ways(function: Callable[..., Any], optimise: bool, **options: Any) -> dict[str, Program]:
    return {
        "usual": Program(function, **options),
        "hasty": hasty_program(function, optimise, **options),
    }


_BEGIN, _FINISH = _two_ways(_begin, False), _two_ways(_finish, False)
_ADVANCE = _two_ways(_advance, True, donate_argnums=1)
