"""`sample_many`: one program for many data sets."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxdiag._execute.results import as_jax
from jaxdiag._sampling import batch
from jaxdiag._sampling.batch import Batch, Fit
from jaxdiag._sampling.buffer import choose_capacity
from jaxdiag._sampling.fingerprint import Fingerprint
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.steps import shapes_of_step
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._sampling.stopping import Checks
from jaxdiag._storage.checkpoint import digest_of_start
from jaxdiag._util.programs import is_eager, signature
from jaxdiag._util.traced import digest, hashed
from jaxdiag._util.trees import PyTree, as_floats, in_numpy
from jaxdiag._util.words import plural
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers._methods.fitting import Fitting
from jaxdiag.samplers._methods.hmc import HmcState, HmcWarmup
from jaxdiag.samplers._methods.initialisation import Starts, traced_start
from jaxdiag.samplers._methods.sample import fitting_for
from jaxdiag.samplers._targets import rounding
from jaxdiag.samplers._targets.alike import Alike, DataSets
from jaxdiag.samplers._targets.density import LogDensity, TracedPartial, has_logdensity, one_chain
from jaxdiag.samplers._targets.precision import can_widen

T = TypeVar("T")


def sample_many(
    key: Array | int,
    targets: Sequence[Any],
    initial_positions: PyTree = None,
    criterion: Criterion | None = None,
    **options: Any,
) -> Run:
    """`sample` for each of many targets, with one program. Each fit stops by itself.

    Compiling takes about as long as 20 calls of `sample`, and a small fit then a fifth of one. Fit
    `i` depends only on the key, `i` and its target. One that fails spoils no other.

    Args:
        targets: models, or `Partial`s of one log density, that differ only in the values of their
            arrays and numbers.
        initial_positions: the starts of every fit, with chains first.
        options: those of `sample`. After Ctrl-C or `max_time`, the fits that had not finished have
            no draws. The same `checkpoint` goes on with those. `resume=runs` fits all again that
            have not converged, and each keeps its earlier draws until then.

    Returns:
        A `Run` with a leading axis of fits. Print it, pick `runs[i]`, or pass it to a diagnostic.
        A fit that float32 rounds too coarsely stops as `Stop.ROUNDING`.
    """
    resume = options.pop("resume", None)
    if resume is not None and not (isinstance(resume, Run) and np.ndim(resume.converged) == 1):
        raise TypeError("resume is no batch of runs. Pass what an earlier call returned.")

    def work(fits: Fits) -> Run:
        runs = jax.tree.map(lambda x: np.zeros((len(fits), *x.shape), x.dtype), fits.blank())
        is_held = np.zeros(len(fits), bool)

        def keep(index: int, run: Run) -> None:
            for whole, own in zip(*map(jax.tree.leaves, (runs, _bare(run))), strict=True):
                whole[index] = own
            is_held[index] = True

        def so_far() -> Run:
            stop = np.where(is_held, runs.stop, fits.halt).astype(np.int32)
            return fits.with_data(replace(runs, stop=stop))  # type: ignore[arg-type]

        if resume is not None and (cause := fits.difference(resume)):
            raise ValueError(f"This call does not continue those runs: {cause}. Leave out resume.")
        stored = fits.open(lambda runs: {fits.difference(runs): bool(fits.difference(runs))})
        for earlier in filter(lambda x: x is not None, in_numpy([resume, stored])):
            for index in np.flatnonzero(~np.isin(earlier.stop, HALTS)).tolist():
                if not (is_held[index] and runs.converged[index]) and fits.has_data(earlier, index):
                    keep(index, _of_fit(earlier, index))
        is_final = is_held if resume is None else is_held & runs.converged
        fits.make(np.flatnonzero(~is_final).tolist(), keep, so_far)
        return fits.with_data(as_jax(_bare(so_far())))

    return with_fits("sample_many", key, targets, initial_positions, criterion, options, work)


def with_fits(
    function: str,
    key: Array | int,
    targets: Sequence[Any],
    positions: PyTree,
    criterion: Criterion | None,
    options: dict[str, Any],
    work: Callable[["Fits"], T],
) -> T:
    """Carry out the `work` of the public `function` with that name."""
    if not is_eager():
        raise TypeError(f"{function} needs the host. Under jit or vmap, use jax.vmap over sample.")
    alike, fitting = Alike(targets), fitting_for(function, key, positions, criterion, options)

    def whole() -> T:
        if not (alike.kind.needs_float64 and can_widen()):
            return work(alike.apply(partial(Fits, fitting, len(targets))))
        with jax.enable_x64(True):
            result = whole()
            return in_numpy(result) if isinstance(result, Run) else result

    return fitting.call.carry_out(whole, ("among the fits", "What has finished"))


class Fits:
    """The fits of one call, with their programs compiled."""

    def __init__(self, fitting: Fitting, count: int, density: LogDensity, data: DataSets) -> None:
        self._fitting, self._count, self.data = fitting, count, data
        options, positions = fitting.call.options, fitting.positions
        plan = fitting.plan(density, data.first, positions)
        self.density, self._posterior = plan.density, plan.kernel.posterior
        if plan.min_steps is not None:
            options = options.with_schedule(min_steps=plan.min_steps)
        own = options.sampler(plan.kernel)
        # These are traced with the programs, which a new identity keeps from being used again.
        observe, logdensity_fn = (
            x and Partial(partial(x)) for x in (own.observe, own.logdensity_fn)
        )
        self._sampler = replace(own, observe=observe, logdensity_fn=logdensity_fn)
        self._keys = list(jax.vmap(partial(jax.random.fold_in, fitting.key))(np.arange(count)))

        positions, convert = as_floats(positions), None
        if positions is not None and plan.density.effects:
            convert = TracedPartial.of(plan.density.non_centred, data.first, one_chain(positions))
        positions = positions, convert
        start, first = _Start(plan.starts), self._fit_at(0)
        key, state, params = jax.eval_shape(start, first, plan.warmup, positions)
        outcome = shapes_of_step(self._sampler, key, state, params)[1]
        needs = options.capacity, options.criterion, options.discard or 0.0, outcome.draw
        has_scores = outcome.scores is not None and not own.tests_gradient
        checks = Checks.of(replace(options, progress=False), has_scores)
        shared = plan.warmup, checks, positions, choose_capacity(*needs, 0)
        self._driver = batch.driver_for(Batch(*shared, start, _is_rounded), first)

    def __len__(self) -> int:
        return self._count

    @property
    def halt(self) -> Stop:
        """Why any fits are missing."""
        return self._fitting.call.timer.halt or Stop.INTERRUPTED

    def blank(self) -> Run:
        return _bare(self._completed(self._driver.blank))

    def with_data(self, runs: Run) -> Run:
        """An array that the fits share is held once."""
        first, stacked = in_numpy(self.data.first), self.data.stacked
        arrays = (
            stacked.get(k, np.broadcast_to(x, (len(self), *x.shape))) for k, x in enumerate(first)
        )
        return replace(runs, params=runs.params._replace(data=type(first)(arrays, first.contents)))

    def open(self, differences_from: Callable[[Any], dict[str, Any]], **more: Any) -> Any:
        """What the checkpoint holds, if there is one."""
        fitting, options = self._fitting, self._fitting.call.options
        if fitting.call.checkpoint is None:
            return None
        own = {
            "key": digest(fitting.key),
            "num_chains": fitting.num_chains,
            "the number of fits": len(self),
            "the data": hashed(*map(digest, [*self.data.first, *self.data.stacked.values()])),
            "criterion": hashed(repr(options.criterion)),
            "allow_divergences": options.allow_divergences,
            **{name: float(x) for name, x in options.schedule._asdict().items()},
        }
        inputs = own | fitting.settings() | digest_of_start(fitting.positions) | more
        return fitting.call.checkpoint.open(inputs, False, differences_from)

    def fingerprint(self) -> str:
        return self._posterior.whole().fingerprint()

    def difference(self, runs: Any) -> str:
        """How a batch differs from one that this call could have made, if it does."""
        if not isinstance(runs, Run) or np.shape(runs.converged) != (len(self),):
            return "the number of fits differs"
        if runs.verdict.criterion != self._fitting.call.options.criterion:
            return "the criterion differs"
        runs = in_numpy(runs)
        if signature(jax.tree.leaves(_of_fit(runs, 0))) != signature(jax.tree.leaves(self.blank())):
            return "the model, the chains or the capacity differ"
        for index in np.flatnonzero(runs.converged).tolist():
            state, now = _of_fit(runs, index).state, self.data.at(index)
            place = state.logdensity, state.kernel_state.position, state.centring
            density = self._posterior.with_data(now).density
            if not (self.has_data(runs, index) and has_logdensity(density, *place)):
                return f"the model or the data of fit {index} differ"
        return ""

    def has_data(self, runs: Run, index: int) -> bool:
        """Whether that fit of an earlier batch had the data that it has now."""
        return list(map(digest, self.data.at(index))) == [
            digest(x[index]) for x in runs.params.data
        ]

    def make(
        self, indices: list[int], keep: Callable[[int, Run], None], so_far: Callable[[], Any]
    ) -> None:
        """Until all are done or it is time to halt. `so_far` gives what a checkpoint is to hold."""
        call, count = self._fitting.call, len(self) - len(indices)
        call.timer.look()
        indices = indices if call.timer.halt is None else []
        with closing(self._driver.run(self._fit_at, indices, lambda: call.timer.halt)) as fits:
            for finished in fits:
                if finished is not None:
                    keep(finished[0], self._completed(finished[1]))
                    count += 1
                    if call.bar:
                        call.bar.show(
                            count, len(self), f"{count:,} of {plural(len(self), 'fit')}", True
                        )
                call.timer.look()
                if call.timer.is_save_due:
                    call.save(so_far())
        call.save(so_far())

    def _fit_at(self, index: int) -> Fit:
        kernel = replace(
            self._sampler.step, posterior=self._posterior.with_data(self.data.at(index))
        )  # type: ignore[type-var]
        return Fit(self._keys[index], replace(self._sampler, step=kernel))

    def _completed(self, run: Run) -> Run:
        verdict = replace(run.verdict, criterion=self._fitting.call.options.criterion)
        run = replace(
            run, verdict=verdict, fingerprint=Fingerprint.of([], None, verdict.num_chains)
        )
        return in_numpy(self._fitting.annotated(self.density, None, run))  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Start:
    starts: Starts

    def __call__(self, fit: Fit, warmup: HmcWarmup, positions: PyTree) -> tuple[Array, Any, Any]:
        """`positions` are as the model is written, with what makes their effects non-centred."""
        positions, convert = positions
        if convert is not None:
            own = replace(convert, data=fit.sampler.step.posterior.density.data)
            positions = jax.vmap(own)(positions)
        key, state, params = traced_start(self.starts, fit.key, positions, fit.sampler.step)
        return key, state, warmup.starting(params)


def _is_rounded(fit: Fit, state: HmcState) -> Array:
    place = state.kernel_state.position, state.centring
    return rounding.rounding_error(fit.sampler.step.posterior.density, *place) > rounding.MOST_ERROR


def _bare(run: Run) -> Run:
    return replace(run, params=run.params._replace(data=None))


def _of_fit(runs: Run, index: int) -> Run:
    """Without its data."""
    return jax.tree.map(lambda x: x[index], _bare(runs))
