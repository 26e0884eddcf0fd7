"""One call of a sampling function: from its arguments to a driver, and back to the user."""

import math
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from itertools import takewhile
from traceback import walk_stack
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._sampling import drivers, resume
from jaxdiag._sampling.buffer import capacity_of, choose_capacity
from jaxdiag._sampling.fingerprint import Fingerprint
from jaxdiag._sampling.options import Options
from jaxdiag._sampling.progress import RunBar
from jaxdiag._sampling.run import Metadata, Run
from jaxdiag._sampling.sampler import Step, Target, Warmup
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._sampling.stopping import Checks
from jaxdiag._sampling.timer import Timer
from jaxdiag._sampling.tracing import Prepared, SamplerTraces
from jaxdiag._storage.checkpoint import Checkpoint
from jaxdiag._storage.placing import sharded_as
from jaxdiag._util.programs import is_eager
from jaxdiag._util.traced import digest, is_opaque, on_device
from jaxdiag._util.trees import restructured, to_host
from jaxdiag._util.words import plural

T = TypeVar("T")


class Call:
    """Use it as `call.carry_out(work)`, where `work` makes a step and passes it to `sample`."""

    def __init__(self, options: Options) -> None:
        path = options.checkpoint
        self.options, self.checkpoint = options, None if path is None else Checkpoint(path)
        save_every = math.inf if path is None else options.checkpoint_every
        self.timer = Timer(options.max_time, save_every)
        self.bar = RunBar() if options.progress and is_eager() else None

    def carry_out(self, work: Callable[[], T], words: tuple[str, str] | None = None) -> T:
        """Unless the result is one run, `words` say where Ctrl-C came, and what is left."""
        with without_guards(), ExitStack() as stack:
            if not is_eager():
                return work()
            if self.checkpoint:
                stack.callback(self.checkpoint.close)
            if self.bar:
                stack.callback(self.bar.close)
                self.bar.show(0, 1, "compiling")
            try:
                with self.timer.deferring_interrupts():
                    run = work()
            except KeyboardInterrupt as interrupt:
                vars(interrupt).setdefault("run", None)
                raise
        if self.timer.was_interrupted:
            _announce_interrupt(run, self.options.on_interrupt, *(words or _words_for(run)))
        return run

    def sample(
        self, key: Array, step: Step, start: Any, params: Any, target: Target, warmup: Any = None
    ) -> Run:
        """From a first state, or from a `Run`, or from the checkpoint if that is further on."""
        options, sampler = self.options, self.options.sampler(step)
        if target.min_steps is not None:
            options = options.with_schedule(min_steps=target.min_steps)
        traces = SamplerTraces(sampler, key, target.density)
        now, earlier = self._start(traces, start, params, target, warmup)
        has_scores = now.outcome.scores is not None and not sampler.tests_gradient
        needs = options.capacity, options.criterion, options.discard or 0.0, now.outcome.draw
        capacity = choose_capacity(*needs, 0 if earlier is None else capacity_of(earlier.buffer))
        operands = now.sampler, warmup, Checks.of(options, has_scores), key

        def for_user(run: Run, fingerprint: Fingerprint = now.fingerprint) -> Run:
            metadata = run.metadata if earlier is None else run.metadata.after(earlier.metadata)
            verdict = replace(run.verdict, criterion=options.criterion)
            run = replace(run, verdict=verdict, fingerprint=as_jax(fingerprint, now.state))
            return target.annotate(replace(run, metadata=metadata))

        if not is_eager():
            run = drivers.traced(capacity, *operands, (now.state, now.params, _bare(earlier)))
            return for_user(_unless_rounded(run, target))

        # Copies, or a later change to the user's arrays would change the run's.
        start = *jax.tree.map(on_device, (now.state, now.params)), _bare(earlier)
        driver = drivers.HostDriver(capacity, *operands, start)
        run = driver.run(target, self.timer, self.bar, lambda run: self.save(for_user(run)))
        fingerprint = now.fingerprint
        if int(to_host(run.stop)) not in HALTS:
            was_checked = earlier is None and run.warmup is not None and run.warmup.settled
            if target.check_rounding and run.num_steps and not was_checked:
                target.check_rounding(run.state)
            if is_opaque(now.sampler) and not (target.fits or self.timer.spans_processes):
                sketch = resume.sketch_after(now._replace(state=run.state))
                fingerprint = fingerprint._replace(sketch=sketch)
        return self.save(for_user(run, fingerprint))

    def _start(
        self, traces: SamplerTraces, start: Any, params: Any, target: Target, warmup: Warmup | None
    ) -> tuple[Prepared, Run | None]:
        """Also the run to continue, once it is known to be of this target."""

        def continuing(run: Run, new_params: Any = None) -> Prepared:
            own = run.params if warmup is None else warmup.resumed(run)
            return traces.prepared(run.state, own if new_params is None else new_params, True)

        def as_here(stored: Run) -> Run:
            """In this call's containers, and on its devices."""
            like = now.state, now.params
            state, params = sharded_as((restructured(stored.state, now.state), stored.params), like)
            return replace(
                stored, state=state, params=params if warmup else restructured(params, now.params)
            )

        def differences(stored: Run) -> dict[str, Any]:
            first_state = now.state if earlier is None and warmup is None else None
            return resume.differences(stored, continuing(as_here(stored)), target, first_state)

        if (earlier := start if isinstance(start, Run) else None) is None:
            now = traces.prepared(start, params, is_stored=False)
        else:
            require_single_run(earlier)
            found = resume.differences(earlier, continuing(earlier), target)
            now, earlier = continuing(earlier, params), resume.unless_different(earlier, found)
        if is_eager():
            self.timer.cover((now.state, now.params))
        if self.checkpoint is not None:
            inputs = {"num_chains": len(now.fingerprint.sketch), "key": digest(now.key)}
            is_shared = self.timer.spans_processes
            stored = self.checkpoint.open(inputs | dict(target.inputs()), is_shared, differences)
            if stored is not None and (earlier is None or earlier.num_steps <= stored.num_steps):
                now, earlier = continuing(as_here(stored)), stored
        if earlier is not None and earlier.unfinished is not None and warmup is None:
            raise ValueError(
                "This run was stopped in its warm-up. Pass it as resume= to the function that "
                "made it, which can finish that."
            )
        return now, earlier

    def save(self, run: T) -> T:
        if self.checkpoint is not None:
            self.checkpoint.write(run)
            self.timer.note_saved()
        return run


def _bare(run: Run | None) -> Run | None:
    """What the loop does not read must not make it compile again."""
    unread: Any = dict.fromkeys(["verdict", "state", "params", "num_gradients", "fingerprint"])
    return None if run is None else replace(run, **unread, metadata=Metadata())


def _unless_rounded(run: Run, target: Target) -> Run:
    if target.check_rounding is None:
        return run
    fails = target.check_rounding(run.state)
    verdict = replace(run.verdict, converged=run.converged & ~fails)
    stop = jnp.where(fails, int(Stop.ROUNDING), run.stop)
    return replace(run, converged=verdict.converged, stop=stop, verdict=verdict)


def _words_for(run: Any) -> tuple[str, str]:
    place = "in warm-up" if run.unfinished else f"after {plural(int(run.num_steps), 'step')}"
    return place, "The run"


def _announce_interrupt(run: Any, ending: str, place: str, subject: str) -> None:
    if ending == "return":
        callers = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))
        level = 2 + len(list(takewhile(lambda name: name.startswith("jaxdiag."), callers)))
        warnings.warn(f"Interrupted {place}. {subject} is returned as it stands.", stacklevel=level)
        return
    interrupt = KeyboardInterrupt(
        f"Interrupted {place}. {subject} is this exception's .run: at a prompt, sys.last_value.run."
    )
    interrupt.run = run  # type: ignore[attr-defined]
    raise interrupt
