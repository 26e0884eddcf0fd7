"""`sample`: the warm-up, then `sample_until`, and again with a shorter step if it diverges."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._draws.holders import require_single_run
from jaxdiag._sampling import identity
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.loop import job_for
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.programs import is_eager
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.task import Task
from jaxdiag._sampling.warming import Unfinished
from jaxdiag._sampling.watch import Watch
from jaxdiag._util import options as checks
from jaxdiag._util.trees import PyTree, count_chains, holds_tracers, to_host
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers._density import has_logdensity
from jaxdiag.samplers._numpyro_data import ModelData, has_same_data
from jaxdiag.samplers._numpyro_export import ModelOfRun
from jaxdiag.samplers._numpyro_model import prepared
from jaxdiag.samplers._nuts.counting import total_gradients
from jaxdiag.samplers._nuts.model import ModelTarget
from jaxdiag.samplers._nuts.step import NutsKernel, NutsParams, NutsState
from jaxdiag.samplers._nuts.target import Target
from jaxdiag.samplers._nuts.transition import MAX_TREE_DEPTH, STRICT_ERROR, Tuning
from jaxdiag.samplers._nuts.warmup import (
    Settings,
    first_carry,
    nan_if,
    position_like,
    rounding_check,
    warm_of,
    with_target,
)
from jaxdiag.samplers._precision import Cast, with_enough_precision

_NUM_CHAINS = 4
_MOST_RETRIES, _SHORTENING = 3, 0.6
_PATIENCE = np.int32(0), np.int32(500)  # the last attempt goes on, to show where it diverges
_MAX_STEPS, _MAX_STEPS_UNSETTLED = np.int32(100_000), np.int32(2000)


def sample(
    key: Array,
    target: Any,
    initial_positions: PyTree = None,
    criterion: Criterion | None = None,
    *,
    num_chains: int | None = None,
    target_acceptance_rate: float | None = None,
    max_warmup: int = 2000,
    metric: str = "auto",
    max_tree_depth: int = MAX_TREE_DEPTH,
    resume: Run | None = None,
    **options: Any,
) -> Run:
    """Warm up NUTS until it has settled, then sample until `criterion` is met.

    It needs the extra `blackjax`, and works under `jit` and `vmap`. Print the run for its verdict.

    Args:
        target: the log density of one unconstrained position, or a `numpyro_model`. It is read
            anew at each call, and new data of the same shapes compile nothing.
        initial_positions: a pytree of unconstrained starts, with chains first. Spread them widely.
            A `numpyro_model` needs none, and then starts its chains in U(-2, 2).
        num_chains: by default as many as `initial_positions` has, or 4.
        target_acceptance_rate: with None, a divergence makes it drop the draws, shorten the step
            and sample again, up to three times. A number fixes the rate. Either way, a run whose
            draws have a divergence stops as `Stop.DIVERGENT`, and is not `converged`.
            `allow_divergences=True` waives that, and the retries.
        max_warmup, metric, max_tree_depth: the `max_steps` and the other options of `warm_up`.
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`. Here the defaults are `give_up=True`,
            `on_interrupt="return"`, and `max_steps=2000` if the warm-up has not settled.

    Returns:
        A `Run`, with its `warmup` and `num_gradients`. If float32 rounds the log density too
        coarsely, the run is made in float64, and holds NumPy arrays.

    Raises:
        ValueError: if the density or its gradient is not finite at a start, or if float64 is no
            cure for rounding. Under `jit` the run stops as `Stop.NON_FINITE` or `Stop.ROUNDING`.

    >>> def logdensity(x):
    ...     return -jnp.sum((x - 3) ** 2) / 2
    >>> run = jd.sample(jax.random.key(0), logdensity, jnp.linspace(-2, 2, 4))
    >>> bool(run.converged), round(float(run.draws.mean()))
    (True, 3)
    """
    settings = Settings.of("max_warmup", max_warmup, metric, target_acceptance_rate, max_tree_depth)
    defaults = {"give_up": True, "on_interrupt": "return" if is_eager() else "raise"}
    job, depth = job_for("sample", criterion, defaults | options), settings.max_tree_depth
    if resume is not None:
        _require_resumable(resume)
    else:
        num_chains = _count_chains(initial_positions, num_chains)
        size = superchain_size(criterion, num_chains)
        settings = settings._replace(num_chains=num_chains, superchain_size=size)
        if initial_positions is not None:
            warn_unless_shared(initial_positions, size, "initial_positions")
    is_lenient = options.get("allow_divergences", False)
    most_retries = 0 if is_lenient or target_acceptance_rate is not None else _MOST_RETRIES

    def facts(data: ModelData, positions: PyTree) -> dict[str, Any]:
        rate = None if target_acceptance_rate is None else float(target_acceptance_rate)
        chosen = {"metric": metric, "target_acceptance_rate": rate, "max_warmup": int(max_warmup)}
        starts = {} if resume is not None else identity.of_start(positions)
        return data.facts() | chosen | {"max_tree_depth": depth} | starts

    def run_on(cast: Cast, target: Target, data: ModelData) -> Run:
        warmup_key, sampling_key = jax.random.split(key)
        is_same = resume is None or has_same_data(resume.params.data, data)
        positions = (
            cast(initial_positions) if resume is None else resume.state.kernel_state.position
        )
        posterior = target.posterior(data, position_like(positions, target.shapes(data)))
        kernel = NutsKernel(posterior, depth)
        start: Unfinished | Run
        if resume is None:
            start = Unfinished(first_carry(warmup_key, positions, settings, kernel, target, data))
        else:
            tuning = _with_depth(resume.params.tuning, resume.notes.max_tree_depth, depth)
            start = replace(resume, params=resume.params._replace(tuning=tuning, data=data.bare))

        def annotate(run: Run) -> Run:
            total, params = _total(run.state.num_gradients), run.params._replace(data=data)
            return replace(run, num_gradients=total, params=params)

        def fits(state: NutsState) -> Any:
            position = state.kernel_state.position
            return is_same & has_logdensity(posterior.density, state.logdensity, position)

        is_model = isinstance(target, ModelTarget)
        model = ModelOfRun(prepared(target.function), target.arguments) if is_model else None
        task = Task(
            sampling_key,
            kernel,
            start,
            warm=warm_of(warmup_key, settings, kernel, data),
            facts=partial(facts, data, positions),
            notes=Notes(max_tree_depth=depth, model=model),
            is_impatient=True,
            annotate=annotate,
            is_traced=True,
            density=posterior.whole(),
            fits=fits,
        )
        state, params = job.prepare(task)
        rounding, is_rounded = rounding_check(kernel), False
        if not (is_eager() or isinstance(state, Run)):
            is_rounded = rounding.fails(state)
            state = nan_if(is_rounded, state)
        # Chains that have not met in a whole warm-up may take long trees to nowhere for hours.
        limit = _select(job.report.settled, _MAX_STEPS, _MAX_STEPS_UNSETTLED)
        limits = {} if "max_steps" in options else {"max_steps": limit}

        def attempt(start: Any, params: NutsParams) -> Run:
            patience = _select(_plain(params.num_retries) < most_retries, *_PATIENCE)
            own_key = jax.random.fold_in(sampling_key, jax.device_put(params.num_retries))
            return job.sample(start, params, own_key, patience=patience, **limits)

        run = _with_retries(job.watch, attempt, state, params, most_retries, depth)
        was_checked = is_eager() and job.report.settled and not isinstance(state, Run)
        return run if was_checked else rounding.after(run, is_rounded)

    work = partial(with_target, target, run_on)
    return job.carry_out(lambda: with_enough_precision(work, job, resume))


def _with_retries(
    watch: Watch, attempt: Callable[..., Run], start: Any, params: NutsParams, most: int, depth: int
) -> Run:
    def deserves_another(run: Run) -> Any:
        return (_plain(run.stop) == int(Stop.DIVERGENT)) & (_plain(run.params.num_retries) < most)

    def retry(run: Run) -> Run:
        return attempt(run.state, _shortened(run.params, depth))

    if isinstance(start, Run) or not holds_tracers(start):
        run = attempt(start, params)
    else:  # as if the first attempt were a retry too, so that the sampler is compiled only once
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start, params))
        earlier = params._replace(num_retries=jnp.int32(-1))
        run = replace(blank, stop=jnp.int32(Stop.DIVERGENT), state=start, params=earlier)
    if holds_tracers(run):
        return lax.while_loop(deserves_another, retry, run)
    while deserves_another(run):
        if watch.halt is not None:  # these draws are better than none
            return replace(run, stop=jax.device_put(np.int32(watch.halt)))
        run = retry(run)
    return run


def _shortened(params: NutsParams, max_tree_depth: int) -> NutsParams:
    """For the next attempt, if that is not the first. Having diverged, it is judged strictly."""
    num_retries, old = _plain(params.num_retries) + 1, params.tuning
    changes = {
        "step_size": _SHORTENING * _plain(old.step_size),
        "max_num_doublings": (_plain(old.max_num_doublings) + 1).clip(max=max_tree_depth),
        "divergence_threshold": np.asarray(STRICT_ERROR, old.step_size.dtype),
    }
    changes = {name: _select(num_retries > 0, x, getattr(old, name)) for name, x in changes.items()}
    return NutsParams(old._replace(**changes), params.data, num_retries)


def _with_depth(tuning: Tuning, earlier: int | None, now: int) -> Tuning:
    """For a resumed run. Trees that the warm-up has not cut short follow the new limit."""
    if (earlier := earlier or MAX_TREE_DEPTH) == now:
        return tuning
    old = _plain(tuning.max_num_doublings)
    return tuning._replace(max_num_doublings=_select(old >= earlier, np.int32(now), old))


def _plain(array: Any) -> Any:
    """In NumPy if it is concrete, so that a retry compiles nothing."""
    return array if holds_tracers(array) else to_host(array)


def _select(flag: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where`, which for a concrete flag compiles nothing."""
    if holds_tracers(flag):
        return jnp.where(flag, if_true, if_false)
    return if_true if flag else if_false


_total = jax.jit(total_gradients)


def _require_resumable(run: Any) -> None:
    if not isinstance(run, Run) or run.warmup is None:
        raise TypeError("resume is not a Run of sample. Pass what an earlier call returned.")
    require_single_run(run)


def _count_chains(positions: PyTree, num_chains: int | None) -> int:
    asked = None if num_chains is None else checks.integer("num_chains", num_chains, 1)
    if positions is None:
        return asked or _NUM_CHAINS
    given = count_chains(positions, "initial_positions")
    if asked not in (None, given):
        raise ValueError(
            f"initial_positions has {given} chains on its first axis, but num_chains={asked}. "
            "Leave num_chains out."
        )
    return given
