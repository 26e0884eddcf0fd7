"""BlackJAX's NUTS, adapted and run until it has converged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import without_guards
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import identity
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.job import Task
from jaxdiag._sampling.loop import job_for
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.resume import require_same_target
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.steps import hashable, vmap_chains
from jaxdiag._sampling.warming import Unfinished
from jaxdiag._util import options as checks
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, as_floats, count_chains
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers import _window

LogDensity = Callable[[PyTree], Array]

__all__ = ["sample_blackjax"]

_MAX_TREE_DEPTH = 10  # BlackJAX's default


def sample_blackjax(
    key: Array,
    logdensity_fn: LogDensity,
    initial_positions: PyTree,
    criterion: Criterion | None = None,
    *,
    num_warmup: int = 1000,
    target_acceptance_rate: float = 0.8,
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
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`.

    The `params` of the run are each chain's `step_size` and `inverse_mass_matrix`.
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
    job, logdensity_fn = job_for("sample_blackjax", criterion, options), hashable(logdensity_fn)
    settings: dict[str, Any] = {}
    if resume is None or resume.unfinished is not None:
        rate = checks.inside("target_acceptance_rate", target_acceptance_rate, 0, 1)
        settings["num_warmup"] = checks.integer("num_warmup", num_warmup, 1)
        settings["target_acceptance_rate"] = rate

    def sample() -> Run:
        warmup_key, sampling_key = jax.random.split(key)
        start: Run | Unfinished
        if resume is None:
            start = Unfinished(_window.first_carry(logdensity_fn, as_floats(initial_positions)))
        else:
            complaint = "logdensity_fn does not give the log densities at which the chains stopped."
            is_same = _has_density_of(logdensity_fn, resume.state)
            start = require_same_target(resume, is_same, complaint)
        task = Task(
            sampling_key,
            vmap_chains(_NutsStep(logdensity_fn)),
            start,
            params,
            warm=_window.warm_of(warmup_key, logdensity_fn, **settings) if settings else None,
            facts=lambda: (
                settings | (identity.of_start(initial_positions) if resume is None else {})
            ),
            notes=Notes(max_tree_depth=_MAX_TREE_DEPTH),
        )
        return job.sample(*job.prepare(task))

    return job.carry_out(sample)


@dataclass(frozen=True)
class _NutsStep:
    logdensity_fn: LogDensity

    def __call__(self, key: Array, state: Any, params: dict[str, Array]) -> tuple[Any, Any]:
        return require("blackjax", "blackjax").nuts(self.logdensity_fn, **params).step(key, state)


@program
def _has_density_of(logdensity_fn: LogDensity, state: Any) -> Array:
    """Whether some chain's log density is as stored. Another program may round it differently."""
    now = with_auto_axes(jax.vmap(logdensity_fn), state.position)
    return jnp.isclose(now, state.logdensity, rtol=1e-5, atol=1e-2, equal_nan=True).any()
