"""The run in slices, between which the host has control. Every eager call comes here."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import stages
from jaxdiag._sampling.checker import Checker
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
from jaxdiag._sampling.steps import Sampler
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag._sampling.watch import Pace, Watch
from jaxdiag._util.trees import to_host
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Criterion


class Paced:
    """One attempt at sampling, from a first state or from where a `Run` ended.

    Args:
        is_hasty: whether a short compilation matters more than the speed of the steps.
    """

    def __init__(
        self,
        plan: Plan,
        criterion: Criterion,
        key: Array,
        start: Any,
        params: Any,
        schedule: Schedule,
        is_hasty: bool,
    ) -> None:
        self.plan, self.pace, self.figures = plan, Pace(), Figures()
        self._key, self._params, self._schedule = key, params, schedule
        self._on_device = jax.device_put(schedule)
        self._is_on_cpu = is_on_one_cpu((key, start, params))
        static = plan.sampler, plan.capacity, not self._is_on_cpu and is_sharded((start, params))
        begin = _BEGIN["hasty" if self._is_on_cpu else "usual"]
        self._walk, news = begin(static, key, start, params, self._on_device)
        self._take_in(news)
        self._due = self._next_check
        size = sum(x.size for x in jax.tree.leaves(self._walk.stored))
        self._is_small = self._is_on_cpu and size <= LARGE_BUFFER
        self._check = Checker.of(plan, criterion, size, self._is_on_cpu, is_hasty)
        self._kind = "hasty" if math.isinf(self._check.most_on_host) else "usual"
        self._advance = _ADVANCE[self._kind].bound(plan.sampler, *self._operands(0))

    def rehearse(self) -> None:
        """Compile everything now, so that nothing has to be compiled when it is time to stop."""
        tried = _tried((self.plan, self._kind), self._check.rules, *self._operands(0))
        if not tried:
            self._take(0)
            if not math.isinf(self._check.most_on_host):
                self._check.compiled(self._walk, False)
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
        verdict, figures = self._check(self._walk, self._clock, True)
        self.figures = figures if self._num_steps else self.figures
        return self._finish(verdict, ending)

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
        is_final = bool(self._must_end or may_stall or self.plan.progress)
        verdict, self.figures = self._check(self._walk, self._clock, is_final)
        if verdict is None:
            return None
        if may_stall and self._schedule.is_hopeless(num_steps, shortfall(verdict)):
            return self._finish(verdict, Stop.STALLED)
        if not (self._must_end or verdict.converged):
            return None
        run = self._finish(verdict, Stop.MAX_STEPS)  # which may overrule the verdict
        return run if self._must_end or run.verdict.converged else None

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

    def _finish(self, verdict: Any, ending: Stop) -> Run:
        walk, finish = self._walk, _FINISH["hasty" if self._is_small else "usual"]
        # From NumPy or from the device, a verdict must meet the same program.
        verdict = jax.device_get(verdict) if self._is_on_cpu else verdict
        operands = walk._replace(state=None), verdict, self._on_device, np.int32(ending)
        run = jax.block_until_ready(finish(self.plan.discard, *operands))
        buffer = run.buffer if self.plan.discard else walk.stored
        return replace(run, state=walk.state, params=self._params, buffer=buffer)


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


def _begin(static: tuple[Sampler, int, bool], *operands: Any) -> tuple[Walk, Array]:
    sampler, capacity, is_sharded = static

    def begin(key: Array, start: Any, params: Any, schedule: Schedule) -> tuple[Walk, Any]:
        take_step = partial(stages.one_step, sampler, key, params)
        walk = Walk.begin(take_step, start, capacity)
        if is_sharded:  # no step is taken, but the compiler learns where the buffer belongs
            walk = walk.stretch(take_step, jnp.minimum(schedule.max_steps, 0))
        return walk, _news(walk, schedule, walk.clock.num_steps)

    walk, news = with_auto_axes(begin, *operands)
    return walk, jnp.stack(news)


def _advance(sampler: Sampler, *operands: Any) -> tuple[Any, Array]:
    def advance(kept: Any, clock: Clock, state: Any, key: Array, params: Any, *limits: Any) -> Any:
        schedule, until = limits
        take_step = partial(stages.one_step, sampler, key, params)
        walk = stages.advance(take_step, Walk(clock, state, *kept), until)
        news = _news(walk, schedule, walk.clock.num_steps + 1)
        return (walk.clock, walk.state, (walk.stored, walk.record)), news

    walk, news = with_auto_axes(advance, *operands)
    return walk, jnp.stack(news)


def _finish(discard: float, *operands: Any) -> Run:
    def finish(walk: Walk, verdict: Verdict, schedule: Schedule, ending: Array) -> Run:
        walk, verdict = stages.with_dropped_steps(walk, verdict, jnp.array(True))
        run = stages.finish(discard, walk, verdict, schedule, ending)
        return run if discard else replace(run, buffer=None)  # which spares a copy

    return with_auto_axes(finish, *operands)


def _two_ways(function: Callable[..., Any], optimise: bool, **options: Any) -> dict[str, Program]:
    return {
        "usual": Program(function, **options),
        "hasty": hasty_program(function, optimise, **options),
    }


_BEGIN, _FINISH = _two_ways(_begin, False), _two_ways(_finish, False)
_ADVANCE = _two_ways(_advance, True, donate_argnums=1)
