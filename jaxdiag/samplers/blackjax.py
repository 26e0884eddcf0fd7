"""BlackJAX's NUTS, adapted and run until it has converged."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import without_guards
from jaxdiag._sampling import identity
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.loop import job_for
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.task import Task
from jaxdiag._sampling.warming import Unfinished
from jaxdiag._util import options as checks
from jaxdiag._util.trees import PyTree, as_floats, count_chains
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers import _window
from jaxdiag.samplers._density import has_logdensity, one_chain
from jaxdiag.samplers._numpyro_data import ModelData
from jaxdiag.samplers._nuts.target import Target
from jaxdiag.samplers._nuts.transition import MAX_TREE_DEPTH, tree_depth
from jaxdiag.samplers._precision import Cast, RoundingCheck, with_enough_precision

LogDensity = Callable[[PyTree], Array]

__all__ = ["sample_blackjax"]


def sample_blackjax(
    key: Array,
    logdensity_fn: LogDensity,
    initial_positions: PyTree,
    criterion: Criterion | None = None,
    *,
    num_warmup: int = 1000,
    target_acceptance_rate: float = 0.8,
    max_tree_depth: int = MAX_TREE_DEPTH,
    resume: Run | None = None,
    **options: Any,
) -> Run:
    """Adapt NUTS for each chain, then sample until `criterion` is met. Needs the extra `blackjax`.

    Args:
        logdensity_fn: the log density of one unconstrained position.
        initial_positions: a pytree with chains first. Spread them widely, so that chains which
            do not mix end up disagreeing. For `NestedRhat`, the chains of a superchain share one.
        num_warmup: steps of window adaptation, which are not stored.
        target_acceptance_rate: higher means smaller steps and fewer divergences.
        max_tree_depth: a trajectory has fewer than `2**max_tree_depth` steps.
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`.

    The `params` of the run are each chain's `step_size` and `inverse_mass_matrix`. Rounding in the
    log density is dealt with as in `sample`.
    """
    if resume is not None:
        if not isinstance(resume, Run):
            raise TypeError(f"resume={resume!r} is not a Run. Pass what an earlier call returned.")
        require_single_run(resume)
    else:
        size = superchain_size(criterion, count_chains(initial_positions, "initial_positions"))
        with without_guards():
            warn_unless_shared(initial_positions, size, "initial_positions")
    params = options.pop("params", None) if resume is not None else None
    job, depth = job_for("sample_blackjax", criterion, options), tree_depth(max_tree_depth)
    settings: dict[str, Any] = {}
    if resume is None or resume.unfinished is not None:
        rate = checks.inside("target_acceptance_rate", target_acceptance_rate, 0, 1)
        settings["num_warmup"] = checks.integer("num_warmup", num_warmup, 1)
        settings["target_acceptance_rate"] = rate

    def sample(cast: Cast, target: Target, data: ModelData) -> Run:
        warmup_key, sampling_key = jax.random.split(key)
        positions = cast(as_floats(initial_positions)) if resume is None else resume.state.position
        posterior = target.posterior(data, one_chain(positions))
        nuts = _window.Nuts(posterior.density, depth)
        rounding, warm = RoundingCheck(nuts.density, lambda state: (state.position,)), None
        if settings:
            warm = rounding.during(_window.warm_of(warmup_key, nuts, **settings))
        task = Task(
            sampling_key,
            nuts,
            Unfinished(_window.first_carry(nuts, positions)) if resume is None else resume,
            params,
            warm=warm,
            facts=lambda: (
                settings
                | {"max_tree_depth": depth}
                | (identity.of_start(initial_positions) if resume is None else {})
            ),
            notes=Notes(max_tree_depth=depth),
            is_traced=True,
            density=posterior.whole(),
            fits=lambda state: has_logdensity(nuts.density, state.logdensity, state.position),
        )
        return rounding.after(job.sample(*job.prepare(task)))

    def work(cast: Cast) -> Run:
        return Target.apply(partial(sample, cast), cast, logdensity_fn)

    return job.carry_out(lambda: with_enough_precision(work, job, resume))
