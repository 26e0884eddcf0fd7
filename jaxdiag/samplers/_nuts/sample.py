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
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import identity
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.job import Task
from jaxdiag._sampling.loop import job_for
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.programs import is_eager, program
from jaxdiag._sampling.resume import require_same_target
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.warming import Unfinished
from jaxdiag._sampling.watch import Watch
from jaxdiag._util import options as checks
from jaxdiag._util.trees import PyTree, count_chains, holds_tracers, to_host
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers._numpyro_data import ModelData, require_same_data
from jaxdiag.samplers._numpyro_export import ModelOfRun
from jaxdiag.samplers._nuts.counting import total_gradients
from jaxdiag.samplers._nuts.model import ModelTarget
from jaxdiag.samplers._nuts.step import NutsParams, NutsState, NutsStep
from jaxdiag.samplers._nuts.target import Target
from jaxdiag.samplers._nuts.transition import MOST_DOUBLINGS, STRICT_ERROR
from jaxdiag.samplers._nuts.warmup import Settings, first_carry, warm_of, with_target

_MOST_RETRIES, _SHORTENING = 3, 0.6
_PATIENCE = np.int32(0), np.int32(500)  # the last attempt goes on, to show where it diverges
_MAX_STEPS, _MAX_STEPS_UNSETTLED = np.int32(100_000), np.int32(2000)


def sample(
    key: Array,
    target: Any,
    initial_positions: PyTree = None,
    criterion: Criterion | None = None,
    *,
    num_chains: int = 4,
    target_acceptance_rate: float | None = None,
    max_warmup: int = 2000,
    metric: str = "auto",
    resume: Run | None = None,
    **options: Any,
) -> Run:
    """Warm up NUTS until it has settled, then sample until `criterion` is met.

    It needs the extra `blackjax`, and works under `jit` and `vmap`. Print the run for its verdict.

    Args:
        target: the log density of one unconstrained position, or a `numpyro_model`. Arrays bound
            by `jax.tree_util.Partial` or given to the model are operands, so new data of the same
            shapes compile nothing.
        initial_positions: a pytree of unconstrained starts, with chains first. Spread them widely.
            A `numpyro_model` needs none, and then starts `num_chains` chains in U(-2, 2).
        target_acceptance_rate: with None, a divergence makes it drop the draws, shorten the step
            and sample again, up to three times. A number fixes the rate. Either way, a run whose
            draws have a divergence stops as `Stop.DIVERGENT`, and is not `converged`.
        max_warmup, metric: the `max_steps` and `metric` of `warm_up`.
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`. Here the defaults are `give_up=True`,
            `on_interrupt="return"`, and `max_steps=2000` if the warm-up has not settled.

    Returns:
        A `Run`, with its `warmup` and `num_gradients`.

    Raises:
        ValueError: if the density or its gradient is not finite at a start. Under `jit` the run
            stops as `Stop.NON_FINITE` instead.

    >>> def logdensity(x):
    ...     return -jnp.sum((x - 3) ** 2) / 2
    >>> run = jd.sample(jax.random.key(0), logdensity, jnp.linspace(-2, 2, 4))
    >>> bool(run.converged), round(float(run.draws.mean()))
    (True, 3)
    """
    settings = Settings.of("max_warmup", max_warmup, metric, target_acceptance_rate)
    defaults = {"give_up": True, "on_interrupt": "return" if is_eager() else "raise"}
    job = job_for("sample", criterion, defaults | options)
    if resume is not None:
        _require_resumable(resume)
    else:
        num_chains = _count_chains(initial_positions, num_chains)
        size = superchain_size(criterion, num_chains)
        settings = settings._replace(num_chains=num_chains, superchain_size=size)
        if initial_positions is not None:
            warn_unless_shared(initial_positions, size, "initial_positions")
    most_retries = _MOST_RETRIES if target_acceptance_rate is None else 0

    def facts(data: ModelData) -> dict[str, Any]:
        rate = None if target_acceptance_rate is None else float(target_acceptance_rate)
        chosen = {"metric": metric, "target_acceptance_rate": rate, "max_warmup": int(max_warmup)}
        starts = {} if resume is not None else identity.of_start(initial_positions)
        return data.facts() | chosen | starts

    def run_on(target: Target, data: ModelData) -> Run:
        warmup_key, sampling_key = jax.random.split(key)
        start: Unfinished | Run
        if resume is None:
            start = Unfinished(first_carry(warmup_key, initial_positions, settings, target, data))
        else:
            start = _on_the_same_posterior(resume, target, data)
            start = replace(start, params=start.params._replace(data=data))
        is_model = isinstance(target, ModelTarget)
        model = ModelOfRun(target.function, target.arguments) if is_model else None
        task = Task(
            sampling_key,
            NutsStep(target),
            start,
            warm=warm_of(warmup_key, settings, target, data),
            facts=partial(facts, data),
            notes=Notes(max_tree_depth=MOST_DOUBLINGS, model=model),
            is_impatient=True,
            annotate=lambda run: replace(run, num_gradients=_total(run.state.num_gradients)),
        )
        state, params = job.prepare(task)
        # Chains that have not met in a whole warm-up may take long trees to nowhere for hours.
        limit = _select(job.report.settled, _MAX_STEPS, _MAX_STEPS_UNSETTLED)
        limits = {} if "max_steps" in options else {"max_steps": limit}

        def attempt(start: Any, params: NutsParams) -> Run:
            patience = _select(_plain(params.num_retries) < most_retries, *_PATIENCE)
            own_key = jax.random.fold_in(sampling_key, jax.device_put(params.num_retries))
            return job.sample(start, params, own_key, patience=patience, **limits)

        return _with_retries(job.watch, attempt, state, params, most_retries)

    return job.carry_out(lambda: with_target(target, run_on))


def _with_retries(
    watch: Watch, attempt: Callable[..., Run], start: Any, params: NutsParams, most: int
) -> Run:
    def deserves_another(run: Run) -> Any:
        return (_plain(run.stop) == int(Stop.DIVERGENT)) & (_plain(run.params.num_retries) < most)

    def retry(run: Run) -> Run:
        return attempt(run.state, _shortened(run.params))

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


def _shortened(params: NutsParams) -> NutsParams:
    """For the next attempt, if that is not the first. Having diverged, it is judged strictly."""
    num_retries, old = _plain(params.num_retries) + 1, params.tuning
    changes = {
        "step_size": _SHORTENING * _plain(old.step_size),
        "max_num_doublings": (_plain(old.max_num_doublings) + 1).clip(max=MOST_DOUBLINGS),
        "divergence_threshold": np.asarray(STRICT_ERROR, old.step_size.dtype),
    }
    changes = {name: _select(num_retries > 0, x, getattr(old, name)) for name, x in changes.items()}
    return NutsParams(old._replace(**changes), params.data, num_retries)


def _plain(array: Any) -> Any:
    """In NumPy if it is concrete, so that a retry compiles nothing."""
    return array if holds_tracers(array) else to_host(array)


def _select(flag: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where`, which for a concrete flag compiles nothing."""
    if holds_tracers(flag):
        return jnp.where(flag, if_true, if_false)
    return if_true if flag else if_false


_total = jax.jit(total_gradients)


def _on_the_same_posterior(run: Run, target: Target, data: ModelData) -> Run:
    if not holds_tracers((run, data)):  # this check can name the argument
        require_same_data(replace(run, params=run.params.data), data)
    complaint = "The target does not give the log densities at which the chains stopped."
    return require_same_target(run, _has_density_of(target, data, run.state), complaint)


@program
def _has_density_of(target: Target, data: ModelData, state: NutsState) -> Array:
    """Whether some chain's log density is as stored. Another program may round it differently."""
    logdensities = jax.vmap(target.logdensity, in_axes=(None, 0))
    now = with_auto_axes(logdensities, data, state.kernel_state.position)
    return jnp.isclose(now, state.logdensity, rtol=1e-5, atol=1e-2, equal_nan=True).any()


def _require_resumable(run: Any) -> None:
    if not isinstance(run, Run) or run.warmup is None:
        raise TypeError("resume is not a Run of sample. Pass what an earlier call returned.")
    require_single_run(run)


def _count_chains(positions: PyTree, num_chains: int) -> int:
    num_chains = checks.integer("num_chains", num_chains, 1)
    if positions is None:
        return num_chains
    given = count_chains(positions, "initial_positions")
    if num_chains not in (4, given):
        raise ValueError(
            f"initial_positions has {given} chains on its first axis, but num_chains={num_chains}. "
            "Leave num_chains out."
        )
    return given
