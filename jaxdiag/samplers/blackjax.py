"""BlackJAX's NUTS, adapted and run until it has converged."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import without_guards
from jaxdiag._sampling.call import Call
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.run import Metadata, Run
from jaxdiag._sampling.sampler import Target
from jaxdiag._sampling.until import options_for
from jaxdiag._storage.checkpoint import digest_of_start
from jaxdiag._util import options as checked
from jaxdiag._util.trees import PyTree, count_chains
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers._adapters.blackjax_nuts import Nuts, WindowAdaptation
from jaxdiag.samplers._methods.nuts import MAX_TREE_DEPTH, tree_depth
from jaxdiag.samplers._targets.arguments import ModelData
from jaxdiag.samplers._targets.density import LogDensity, has_logdensity, one_chain
from jaxdiag.samplers._targets.precision import Cast, require_precision, with_enough_precision
from jaxdiag.samplers._targets.rounding import rounding_error

__all__ = ["sample_blackjax"]


def sample_blackjax(
    key: Array | int,
    logdensity_fn: Callable[[PyTree], Array],
    initial_positions: PyTree,
    criterion: Criterion | None = None,
    *,
    num_warmup: int = 1000,
    target_acceptance_rate: float = 0.8,
    max_tree_depth: int = MAX_TREE_DEPTH,
    forward_mode: bool = False,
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
        forward_mode: differentiate forwards, as a density with a `while_loop` needs.
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`.

    The `params` of the run are each chain's `step_size` and `inverse_mass_matrix`. Rounding in the
    log density is dealt with as in `sample`.
    """
    key, forward_mode = checked.key(key), checked.flag("forward_mode", forward_mode)
    if resume is not None:
        if not isinstance(resume, Run):
            raise TypeError(f"resume={resume!r} is not a Run. Pass what an earlier call returned.")
        require_single_run(resume)
    else:
        size = superchain_size(criterion, count_chains(initial_positions, "initial_positions"))
        with without_guards():
            warn_unless_shared(initial_positions, size, "initial_positions")
    params = options.pop("params", None) if resume is not None else None
    call = Call(options_for("sample_blackjax", criterion, options))
    depth, num_warmup = tree_depth(max_tree_depth), checked.integer("num_warmup", num_warmup, 1)
    rate = checked.inside("target_acceptance_rate", target_acceptance_rate, 0, 1)
    warmup = WindowAdaptation(num_warmup, rate) if params is None else None

    def inputs() -> dict[str, Any]:
        own: dict[str, Any] = {"num_warmup": num_warmup, "target_acceptance_rate": rate}
        own = own | digest_of_start(initial_positions) if resume is None else {}
        return own | {"max_tree_depth": depth}

    def sample(cast: Cast, logdensity: LogDensity, data: ModelData) -> Run:
        positions = resume.state.position if resume is not None else initial_positions
        # BlackJAX's adaptation works in the widest float, and its steps cannot mix two.
        positions = jax.tree.map(lambda x: jnp.asarray(x, float), positions)
        logdensity = replace(logdensity, forward_mode=forward_mode)
        posterior = logdensity.posterior(data, one_chain(positions))
        density, nuts = posterior.density, Nuts(posterior.density, depth)
        target = Target(
            inputs,
            posterior.whole(),
            fits=lambda state: has_logdensity(density, state.logdensity, state.position),
            check_rounding=lambda x: require_precision(rounding_error(density, x.position), x),
            annotate=lambda run: replace(run, metadata=Metadata(None, depth).after(run.metadata)),
        )
        start = nuts.init(positions) if resume is None else resume
        first = warmup.init(start, None)[1] if resume is None and warmup else params
        return call.sample(jax.random.split(key)[1], nuts, start, first, target, warmup)

    def work(cast: Cast) -> Run:
        return LogDensity.apply(partial(sample, cast), cast, logdensity_fn)

    return with_enough_precision(work, call, resume)
