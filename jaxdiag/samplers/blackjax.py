"""BlackJAX's NUTS, adapted and run until it has converged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import without_guards
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.loop import sample_until
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.resume import require_same_target
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.steps import hashable, vmap_chains
from jaxdiag._util import options as checks
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, all_finite, as_floats, count_chains, to_host
from jaxdiag.criteria._base import Criterion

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
        resume: an earlier run to continue, without warm-up. Pass the same other arguments again.
        options: those of `sample_until`.

    The `params` of the run are each chain's `step_size` and `inverse_mass_matrix`.
    """
    logdensity_fn = hashable(logdensity_fn)
    warmup_key, sampling_key = jax.random.split(key)
    step = vmap_chains(_NutsStep(logdensity_fn))
    if resume is not None:
        if not isinstance(resume, Run):
            raise TypeError(f"resume={resume!r} is not a Run. Pass what an earlier call returned.")
        require_single_run(resume)
        with without_guards():
            resume = require_same_target(
                resume,
                _has_density_of(logdensity_fn, resume.state),
                "logdensity_fn does not give the log densities at which the chains stopped.",
            )
        return sample_until(sampling_key, step, resume, criterion, **options)
    num_chains = count_chains(initial_positions, "initial_positions")
    settings = (
        logdensity_fn,
        checks.integer("num_warmup", num_warmup, 1),
        checks.inside("target_acceptance_rate", target_acceptance_rate, 0, 1),
    )
    with without_guards():
        positions = as_floats(initial_positions)
        _require_finite_start(logdensity_fn, positions)
        warn_unless_shared(positions, superchain_size(criterion, num_chains), "initial_positions")
        state, params = _warm_up(settings, warmup_key, positions)
    return sample_until(sampling_key, step, state, criterion, params=params, **options)


@dataclass(frozen=True)
class _NutsStep:
    logdensity_fn: LogDensity

    def __call__(self, key: Array, state: Any, params: dict[str, Array]) -> tuple[Any, Any]:
        return require("blackjax", "blackjax").nuts(self.logdensity_fn, **params).step(key, state)


@program
def _warm_up(
    settings: tuple[LogDensity, int, float], key: Array, positions: PyTree
) -> tuple[Any, dict[str, Array]]:
    logdensity_fn, num_steps, acceptance_rate = settings
    blackjax = require("blackjax", "blackjax")
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        logdensity_fn,
        target_acceptance_rate=acceptance_rate,
        adaptation_info_fn=lambda *_: None,
    )
    adapt = vmap_chains(lambda key, position: adaptation.run(key, position, num_steps))
    adapted, _ = with_auto_axes(adapt, key, positions)
    return adapted.state, dict(adapted.parameters)


@program
def _has_density_of(logdensity_fn: LogDensity, state: Any) -> Array:
    """Whether some chain's log density is as stored. Another program may round it differently."""
    now = with_auto_axes(jax.vmap(logdensity_fn), state.position)
    return jnp.isclose(now, state.logdensity, rtol=1e-5, atol=1e-2, equal_nan=True).any()


@program
def _can_start(logdensity_fn: LogDensity, positions: PyTree) -> Array:
    def one_chain(position: PyTree) -> Array:
        return all_finite(jax.value_and_grad(logdensity_fn)(position))

    return with_auto_axes(jax.vmap(one_chain), positions)


def _require_finite_start(logdensity_fn: LogDensity, positions: PyTree) -> None:
    """Under `jit` nothing can be raised. Such a chain never moves, and fails the checks."""
    usable = _can_start(logdensity_fn, positions)
    if not isinstance(usable, jax.core.Tracer) and not usable.all():
        raise ValueError(
            "The log density or its gradient is not finite at initial_positions, in chains "
            f"{np.flatnonzero(~to_host(usable)).tolist()}. Start inside the support, and sample "
            "constrained parameters on an unconstrained scale."
        )
