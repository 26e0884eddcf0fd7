"""One call of a sampling function: from its arguments to a driver, and back to the user."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import drivers, resume
from jaxdiag._sampling.buffer import capacity_of, choose_capacity
from jaxdiag._sampling.fingerprint import Fingerprint
from jaxdiag._sampling.options import Options
from jaxdiag._sampling.progress import RunBar
from jaxdiag._sampling.run import Metadata, Run
from jaxdiag._sampling.sampler import Outcome, Sampler, Step, Target, Warmup, with_lasting_types
from jaxdiag._sampling.steps import shapes_of_step
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._sampling.stopping import Checks
from jaxdiag._sampling.timer import Timer
from jaxdiag._storage.checkpoint import Checkpoint
from jaxdiag._storage.placing import sharded_as
from jaxdiag._util.programs import is_eager, run_compiled
from jaxdiag._util.traced import Traced, digest, on_device
from jaxdiag._util.trees import restructured, to_host
from jaxdiag._util.words import plural


class Call:
    """Use it as `call.carry_out(work)`, where `work` prepares a sampler and passes it to `sample`."""

    def __init__(self, options: Options) -> None:
        path = options.checkpoint
        self.options, self.checkpoint = options, None if path is None else Checkpoint(path)
        self._timer = Timer(
            options.max_time, math.inf if path is None else options.checkpoint_every
        )
        self._bar = RunBar() if options.progress and is_eager() else None

    def carry_out(self, work: Callable[[], Run]) -> Run:
        with without_guards(), ExitStack() as stack:
            if not is_eager():
                return work()
            for resource in filter(None, (self._bar, self.checkpoint)):
                stack.enter_context(closing(resource))
            if self._bar:
                self._bar.show(0, 1, "compiling")
            try:
                with self._timer.deferring_interrupts():
                    run = work()
            except KeyboardInterrupt as interrupt:
                vars(interrupt).setdefault("run", None)
                raise
        if self._timer.was_interrupted:
            _announce_interrupt(run, self.options.on_interrupt)
        return run

    def sample(
        self,
        key: Array,
        step: Step,
        start: Any,
        params: Any,
        target: Target,
        warmup: Warmup | None = None,
    ) -> Run:
        """From a first state, or from a `Run`, or from the checkpoint if that is further on."""
        options, earlier = self.options, start if isinstance(start, Run) else None
        prepare = _Preparer(options.sampler(step), key, target)

        def params_of(run: Run) -> Any:
            return run.params if warmup is None else warmup.resumed(run)

        def differences(run: Run, first_state: Any = None) -> dict[str, Any]:
            """With the run's own params, because new ones are allowed."""
            state, *prepared = prepare(run.state, params_of(run), is_stored=True)
            run = replace(run, state=state, params=params_of(run))
            return resume.differences(run, *prepared, target, key, first_state)

        def like(run: Run) -> Run:
            """A checkpoint's run in this call's containers, and on its devices."""
            own = (
                restructured(run.state, state),
                restructured(run.params, params) if warmup is None else run.params,
            )
            own = sharded_as(own, (state, params))
            return replace(run, state=own[0], params=own[1])

        if earlier is not None:
            require_single_run(earlier)
            earlier = resume.unless_different(earlier, differences(earlier))
            start, params = earlier.state, params_of(earlier) if params is None else params
        state, sampler, outcome, now = prepare(start, params, earlier is not None)
        if is_eager():
            self._timer.cover((state, params))
        if self.checkpoint is not None:
            inputs = {"num_chains": len(now.sketch), "key": digest(key), **target.inputs()}
            compare = partial(differences, first_state=state if earlier is warmup is None else None)
            stored = self.checkpoint.open(
                inputs, self._timer.spans_processes, lambda run: compare(like(run))
            )
            if stored is not None and (earlier is None or earlier.num_steps <= stored.num_steps):
                earlier = like(stored)
                params = params if warmup is None else params_of(earlier)
                state, sampler, outcome, now = prepare(earlier.state, params, True)
        if earlier is not None and earlier.unfinished is not None and warmup is None:
            raise ValueError(
                "This run was stopped in its warm-up. Pass it as resume= to the function that "
                "made it, which can finish that."
            )

        def dressed(run: Run) -> Run:
            metadata = run.metadata.after(earlier.metadata) if earlier is not None else run.metadata
            verdict = replace(run.verdict, criterion=options.criterion)
            own = as_jax(now, state)
            return target.annotate(
                replace(run, verdict=verdict, fingerprint=own, metadata=metadata)
            )

        def save(run: Run) -> None:
            if self.checkpoint is not None:
                self.checkpoint.write(dressed(run))
                self._timer.note_saved()

        has_scores = outcome.scores is not None and not options.sampler(step).tests_gradient
        needs = options.capacity, options.criterion, options.discard or 0.0, outcome.draw
        capacity = choose_capacity(*needs, 0 if earlier is None else capacity_of(earlier.buffer))
        parts = sampler, warmup, Checks.of(options, has_scores), key
        if not is_eager():
            return dressed(
                _traced(capacity, *parts, (state, params, _bare(earlier)), target=target)
            )

        # Copies, or a later change to the user's arrays would change the run's.
        start = *jax.tree.map(on_device, (state, params)), _bare(earlier)
        run = drivers.HostDriver(capacity, *parts, start).run(target, self._timer, self._bar, save)
        if int(to_host(run.stop)) not in HALTS:
            was_checked = earlier is None and run.warmup is not None and run.warmup.settled
            if target.check_rounding and run.num_steps and not was_checked:
                target.check_rounding(run.state)
            if resume.is_opaque(sampler) and not (target.fits or self._timer.spans_processes):
                now = now._replace(sketch=resume.sketch_after(run, sampler, key))
        save(run)
        return dressed(run)


class _Preparer:
    """Traces a sampler once for each kind of state and params."""

    def __init__(self, sampler: Sampler, key: Array, target: Target) -> None:
        self._sampler, self._key, self._density = sampler, key, target.density
        self._known: dict[Any, tuple[Any, Any, Outcome]] = {}

    def __call__(
        self, state: Any, params: Any, is_stored: bool
    ) -> tuple[Any, Any, Outcome, Fingerprint]:
        """The state in the types that it will keep, the sampler as a pytree, and a step's shapes."""
        state = with_lasting_types(state, self._traced(state, params)[1], is_stored)
        sampler, _, outcome = self._traced(state, params)
        # Of a step, only the next state and the draw count. The rest depends on the criterion.
        own = (sampler, (state, outcome.draw)) if isinstance(sampler, Traced) else (None, None)
        trace, used = own if self._density is None else (self._density, None)
        return state, sampler, outcome, Fingerprint.of(trace, state, outcome.moved.shape[0], used)

    def _traced(self, state: Any, params: Any) -> tuple[Any, Any, Outcome]:
        def trace(*operands: Any) -> tuple[()]:
            found.append(Traced.of(self._sampler, *operands))
            return ()

        operands, found = (self._key, state, params), list[Any]([self._sampler])
        kind = tuple(map(jax.typeof, jax.tree.leaves(operands))), params is None
        if kind not in self._known:
            if any(x.sharding.mesh.manual_axes for x in kind[0]):  # in a `shard_map`, types change
                found.append(jax.tree_util.Partial(partial(self._sampler)))
            elif self._sampler.holds_python:
                jax.eval_shape(partial(with_auto_axes, trace), *operands)
            self._known[kind] = found[-1], *shapes_of_step(found[-1], *operands)
        return self._known[kind]


def _bare(run: Run | None) -> Any:
    """What the loop does not read must not make it compile again."""
    unread = "verdict", "state", "params", "num_gradients", "fingerprint"
    return None if run is None else replace(run, **dict.fromkeys(unread), metadata=Metadata())


def _traced(capacity: int, *operands: Any, target: Target) -> Run:
    # The rules are part of the program, and nothing tells that a user's function is the same.
    driver = partial(drivers.traced) if operands[2].calls_user else drivers.traced
    run = run_compiled(_with_capacity, (driver, capacity), *operands)
    if target.check_rounding is None:
        return run
    fails = target.check_rounding(run.state)
    verdict = replace(run.verdict, converged=run.converged & ~fails)
    stop = jnp.where(fails, int(Stop.ROUNDING), run.stop)
    return replace(run, converged=verdict.converged, stop=stop, verdict=verdict)


def _with_capacity(driver: Callable[..., Run], capacity: int, *operands: Any) -> Run:
    return with_auto_axes(partial(driver, capacity), *operands)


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
