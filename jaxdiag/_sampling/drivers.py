"""The two ways to run the loop: traced whole, or from the host in slices."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._execute.results import as_jax
from jaxdiag._execute.sharded import varying_alike, with_auto_axes
from jaxdiag._ops import batching, on_host
from jaxdiag._sampling import control
from jaxdiag._sampling.loop import advance, finish, init, judge, steps_until_due
from jaxdiag._sampling.options import MOST_STEPS
from jaxdiag._sampling.progress import RunBar
from jaxdiag._sampling.run import Metadata, Run, Unfinished
from jaxdiag._sampling.sampler import Outcome, Target, Warmup
from jaxdiag._sampling.state import LoopState, Phase
from jaxdiag._sampling.steps import ChainSteps, Steps, one_step, shapes_of_step, takes_single_chains
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.stopping import SMALL_BUFFER, Checks
from jaxdiag._sampling.timer import Pace, Timer
from jaxdiag._storage.placing import placed_as, sharded_as
from jaxdiag._util.programs import compiled, is_on_one_cpu, run_compiled
from jaxdiag._util.trees import in_numpy, to_host

Start = tuple[Any, Any, Run | None]  # a state, its params, and any run to continue

_WIDEST_IN_NUMPY = 512  # numbers in a draw; storing more would take longer than a cheap step
_NO_HALT: Any = np.int32(0)
_BAR_OF_CALLBACKS = RunBar()


def traced(capacity: int, sampler: Any, warmup: Any, checks: Checks, *operands: Any) -> Run:
    """The whole run as one `while_loop`, for `jit` and `vmap`. Only a progress bar calls back."""
    # The rules are part of the program, and nothing tells that a user's function is the same.
    loop = partial(_while_loop) if checks.calls_user else _while_loop
    return run_compiled(_with_auto_axes, (loop, capacity), sampler, warmup, checks, *operands)


def _with_auto_axes(loop: Callable[..., Run], capacity: int, *operands: Any) -> Run:
    return with_auto_axes(partial(loop, capacity), *operands)


def _while_loop(
    capacity: int, sampler: Any, warmup: Warmup | None, checks: Checks, key: Array, start: Start
) -> Run:
    def one_round(carry: tuple[Any, LoopState]) -> tuple[Any, LoopState]:
        clock, before = carry
        loop = before._replace(**clock, conclusion=None)
        most = jnp.clip(loop.num_steps // 20, 10, 500) if checks.progress else MOST_STEPS
        loop = judged(advanced(sampler, warmup, checks.schedule, key, loop, most))
        if checks.progress:
            jax.debug.callback(partial(_show, _BAR_OF_CALLBACKS), checks.schedule, _outline(loop))
        # Under `vmap` all runs keep one clock, which keeps their writes in place. Those that wait
        # or have stopped stay as they were.
        is_waiting = batching.only_in_batch(before.phase > batching.least_in_batch(before.phase))
        return _clock_of(loop), control.select(is_waiting, lambda: before, loop)

    judged = jax.jit(lambda loop: varying_alike(judge(checks, warmup, loop, _NO_HALT), loop))
    shapes = shapes_of_step(sampler, key, *start[:2])
    loop = jax.tree.map(jnp.asarray, init(checks, warmup, shapes[1], capacity, start))
    loop = varying_alike(loop, shapes, key, checks)
    loop = loop._replace(conclusion=control.placeholder(lambda: judged(loop).conclusion, loop))
    _, loop = lax.while_loop(
        lambda carry: batching.any_in_batch(carry[1].phase != int(Phase.STOPPED)),
        one_round,
        (_clock_of(loop), loop),
    )
    return finish(loop)


class HostDriver:
    """The run in slices, with signals, the clock, the progress bar and checkpoints between them.

    On one CPU the loop runs in NumPy, around compiled steps. Elsewhere `advance` is compiled, and
    so is `judge` if the draws are too many to fetch.
    """

    def __init__(
        self, capacity: int, sampler: Any, warmup: Any, checks: Checks, key: Array, start: Start
    ) -> None:
        self._sampler, self._warmup, self._checks, self._key = sampler, warmup, checks, key
        self._starts = state, params = start[:2]
        outcome = shapes_of_step(sampler, key, state, params)[1]
        width, everything = (
            sum(x.size for x in jax.tree.leaves(outcome.draw)),
            (sampler, key, start),
        )
        is_on_cpu, self._steps = is_on_one_cpu(everything), None
        is_costly = getattr(getattr(sampler, "step", None), "outweighs_storing", False)
        is_narrow = is_costly or width <= _WIDEST_IN_NUMPY
        if takes_single_chains(sampler, outcome.moved.shape[0], everything):
            self._steps = ChainSteps(sampler, key, state, params)
        elif is_on_cpu and is_narrow and (warmup is None or warmup.runs_in_numpy):
            self._steps = Steps(sampler, key, state, params)  # type: ignore[assignment]
        is_local = all(
            getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(everything)
        )
        self._judges_in_numpy = is_on_cpu or (is_local and width * capacity <= SMALL_BUFFER)
        # A user's function is traced anew for each call, since what it reads may have changed.
        self._judge = partial(_judge) if checks.calls_user else _judge

        if not is_local and warmup is not None and warmup.runs_in_numpy:
            state, params = in_numpy((state, params))
        with on_host():
            loop = init(checks, warmup, outcome, capacity, (state, params, in_numpy(start[2])))
        self._loop = loop if self._steps else as_jax(sharded_as(loop, self._starts), self._starts)
        # Then nothing has to be compiled when it is time to stop.
        if not self._steps:
            self._advance(0)
        if not self._judges_in_numpy:
            self._judged(Stop.INTERRUPTED)

    def run(
        self, target: Target, timer: Timer, bar: RunBar | None, save: Callable[[Run], Any]
    ) -> Run:
        pace, phase = Pace(), None
        timer.look()
        while True:
            loop, due = self._outline()
            if loop.phase != phase:
                pace, phase = Pace(), loop.phase
            if not due:
                later = self._judged(_NO_HALT)
                if to_host(later.phase) == Phase.STOPPED:
                    break
                if timer.halt is None or to_host(later.phase) != Phase.RETRYING:
                    self._go_on_from(later)
                    continue
            if timer.halt is not None:  # also in place of a retry: these draws are better than none
                later = self._judged(timer.halt)
                break
            if timer.is_save_due:
                save(self._finished(self._judged(Stop.INTERRUPTED), pace))
            if phase == Phase.WARMUP and target.check_rounding:
                check = max(target.first_rounding_check, 2 ** int(loop.num_steps).bit_length())
                timer.timed(pace, self._advance, check - int(loop.num_steps))
                loop, due = self._outline()
                if not due or loop.num_steps == check:
                    self._loop = self._loop._replace(state=target.check_rounding(self._loop.state))
            else:
                timer.timed(pace, self._advance, due)
            if bar:
                _show(bar, self._checks.schedule, self._outline()[0], self._warmup)
        if bar:
            _show(bar, self._checks.schedule, _outline(later))
        return self._finished(later, pace)

    def _outline(self) -> tuple[LoopState, int]:
        """The loop's few small arrays in NumPy, and the steps until something is due."""
        loop, warmup = in_numpy(_outline(self._loop)), self._warmup
        with on_host():
            if loop.phase == Phase.WARMUP and warmup.done(in_numpy(self._loop.adaptation)):
                return loop, 0
            due = steps_until_due(self._checks.schedule, loop)
        return loop, int(due)

    def _advance(self, most: int) -> None:
        loop, schedule, count = self._loop, self._checks.schedule, np.int32(most)
        if self._steps:
            with on_host():
                self._loop = advance(self._steps, self._warmup, schedule, loop, count)
            return
        stored, rest = (loop.buffer, loop.statistics), loop._replace(buffer=None, statistics=None)  # type: ignore[arg-type]
        operands = stored, rest, self._sampler, self._warmup, schedule, self._key, count
        program = compiled(with_auto_axes, (_advance_in_place,), operands, donated=(0,))
        self._loop = jax.block_until_ready(program(*operands))

    def _judged(self, halt: Any) -> LoopState:
        loop, checks, halt = self._loop, self._checks, np.int32(halt)
        if not self._judges_in_numpy:
            return run_compiled(with_auto_axes, (self._judge,), loop, checks, self._warmup, halt)
        near = in_numpy(loop._replace(state=None, params=None))
        with on_host():
            near = near._replace(state=loop.state, params=loop.params)
            return judge(checks, self._warmup, near, halt)

    def _go_on_from(self, judged: LoopState) -> None:
        def place(new: Any, old: Any) -> Any:
            return new if isinstance(new, jax.Array) or self._steps else placed_as(new, old)

        self._loop = jax.tree.map(place, judged._replace(conclusion=None), self._loop)

    def _finished(self, stopped: LoopState, pace: Pace) -> Run:
        with on_host(self._judges_in_numpy):
            run = finish(stopped) if self._judges_in_numpy else _compiled_finish(stopped)
        run = replace(run, metadata=Metadata(pace.seconds_per_step))
        if to_host(self._loop.phase) == Phase.WARMUP and self._outline()[1]:
            run = replace(run, unfinished=Unfinished(self._loop.adaptation, self._loop.num_steps))
        return as_jax(sharded_as(run, self._starts), self._starts)


def advanced(
    sampler: Any, warmup: Warmup | None, schedule: Any, key: Array, loop: LoopState, most: Any
) -> LoopState:
    """`advance` for compiled code."""

    def take_step(index: Array, most: Array, state: Any, params: Any) -> tuple[Any, Outcome]:
        state, outcome = one_step(sampler, key, index, state, params)
        return state, jax.tree.map(lambda x: x[:, None], outcome)

    return advance(take_step, warmup, schedule, loop, most)


def _advance_in_place(stored: tuple[Any, Any], rest: LoopState, *operands: Any) -> LoopState:
    """The user's state is not among what is `stored`, and so is not given away."""
    loop = rest._replace(buffer=stored[0], statistics=stored[1])
    sampler, warmup, schedule, key, most = operands
    return advanced(sampler, warmup, schedule, key, loop, most)


def _judge(loop: LoopState, checks: Checks, warmup: Warmup | None, halt: Array) -> LoopState:
    return judge(checks, warmup, loop, halt)


_compiled_finish = partial(run_compiled, with_auto_axes, (finish,))


def _clock_of(loop: LoopState) -> dict[str, Array]:
    return {"num_steps": loop.num_steps, "thin": loop.thin, "next_check": loop.next_check}


def _outline(loop: LoopState) -> LoopState:
    """Without what is large. Only the progress bar needs the sums."""
    sums = loop.statistics.sums if loop.figures else {}
    statistics = jax.tree.map(lambda _: None, loop.statistics._replace(sums={}, stats={}))
    absent: Any = dict.fromkeys(["state", "params", "buffer", "adaptation", "conclusion"])
    return loop._replace(**absent, statistics=statistics._replace(sums=sums))


def _show(bar: RunBar, schedule: Any, loop: Any, warmup: Any = None) -> None:
    schedule, loop = in_numpy((schedule, loop))
    counts = loop.statistics.num_divergent
    news = math.nan if counts is None else counts.sum(), loop.figures
    if loop.phase == Phase.WARMUP:
        bar.warming_up(int(loop.num_steps), warmup.num_steps if warmup else 0)
    elif loop.phase == Phase.STOPPED:
        bar.stopped(loop.num_steps, *news)
    else:
        with on_host():
            bar.sampling(loop.num_steps, loop.next_check, schedule.limit(loop.report), *news)
