"""A step of BlackJAX's NUTS, under our metric and a limit on its depth that is an array."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._util import options
from jaxdiag._util.optional import require
from jaxdiag._util.programs import run_compiled
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._methods.hmc import HmcParams, HmcState, Kernel, add_gradients
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._targets.centring import Centring
from jaxdiag.samplers._targets.density import (
    LogDensity,
    Point,
    as_vectors,
    one_chain,
)

MAX_TREE_DEPTH = 10  # by default, as in Stan, BlackJAX and NumPyro
_MOST_CHAINS = 2**24  # each attempt has so many streams of keys
_DEEPEST = 30  # the steps of a trajectory are counted in 32 bits


class Tuning(NamedTuple):
    """All that the warm-up chooses. Each chain has a `step_size`."""

    step_size: Array
    metric: Metric
    max_num_doublings: Array
    divergence_threshold: Array


class NutsInfo(NamedTuple):
    """One step of each chain, under BlackJAX's names. An integration step takes one gradient."""

    acceptance_rate: Array
    is_divergent: Array
    energy: Array
    logdensity: Array
    num_integration_steps: Array
    num_trajectory_expansions: Array
    step_size: Array


def tree_depth(value: Any) -> int:
    """The option `max_tree_depth`, checked."""
    if (depth := options.integer("max_tree_depth", value, 1)) > _DEEPEST:
        raise ValueError(f"max_tree_depth={depth} is too large. Pass at most {_DEEPEST}.")
    return depth


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NutsKernel(Kernel):
    """Each chain builds its own tree."""

    takes_single_chains = True

    def __call__(
        self, key: Array, state: HmcState, params: HmcParams, first_chain: Array | None = None
    ) -> tuple[HmcState, NutsInfo]:
        (position, logdensity, gradient), tuning = state.kernel_state, params.tuning
        chains = jnp.arange(len(logdensity), dtype=jnp.int32)
        own = tuning.step_size, tuning.metric.scale
        if first_chain is not None:
            chains += first_chain
            own = tuple(lax.dynamic_slice_in_dim(x, first_chain, len(chains)) for x in own)  # type: ignore[assignment]

        def of_chain(own: tuple[Any, ...]) -> tuple[Point, NutsInfo]:
            stream, point, centring, step_size, scale = own
            metric = tuning.metric._replace(scale=scale)
            own_key, own_tuning = (
                jax.random.fold_in(key, stream),
                tuning._replace(step_size=step_size, metric=metric),
            )
            return run_compiled(_nuts, (), self, own_key, point, centring, own_tuning)

        points = Point(as_vectors(position), logdensity, as_vectors(gradient))
        streams = chains + params.num_retries * _MOST_CHAINS
        points, info = each_chain(of_chain, (streams, points, state.centring, *own))
        spent = add_gradients(state.num_gradients, info.num_integration_steps)
        state = self.state_at(points, spent, state.centring)
        return state, info._replace(logdensity=state.as_written()[1])


@dataclass(frozen=True)
class NutsStep:
    """The step that `warm_up` returns. Like any function, it reads the target when it is traced."""

    target: LogDensity
    max_tree_depth: int = MAX_TREE_DEPTH
    needs_float64: bool = False

    def __call__(
        self, key: Array, state: HmcState, params: HmcParams | None = None
    ) -> tuple[HmcState, NutsInfo]:
        if not isinstance(params, HmcParams):
            raise TypeError(
                "This step needs the params that warm_up returned, as in "
                "sample_until(key, warm.step, warm.state, params=warm.params)."
            )
        if self.needs_float64 and jnp.result_type(float) != jnp.float64:
            raise ValueError(
                "This warm-up was in float64, because in float32 rounding in the log density is as "
                "large as its changes. Pass its step to sample_until as it is and outside jit, or "
                "call it within jax.enable_x64()."
            )
        posterior = self.target.posterior(params.data, one_chain(state.kernel_state.position))
        with jax.default_matmul_precision("highest"):
            return NutsKernel(posterior, self.max_tree_depth)(key, state, params)


def _nuts(
    kernel: NutsKernel, key: Array, point: Point, centring: Centring | None, tuning: Tuning
) -> tuple[Point, NutsInfo]:
    """BlackJAX's kernel put together from its parts, since whole it cannot trace the depth."""
    mcmc, metric = require("blackjax", "blackjax").mcmc, tuning.metric
    unit = mcmc.metrics.gaussian_euclidean(jnp.ones_like(point.position))
    # An evaluation is a step of length 0 from zeros, and leaves its result at an end of the tree.
    moves = ~jnp.isnan(point.gradient).any()
    point = Point(point.position, *(jnp.where(moves, x, 0) for x in point[1:]))
    step_size = jnp.where(moves, tuning.step_size, 0)
    depth = jnp.clip(jnp.where(moves, tuning.max_num_doublings, 1), 1, kernel.max_tree_depth)

    def state_at(point: Point, momentum: Array, force: Array) -> Any:
        return mcmc.integrators.IntegratorState(
            point.position, momentum, point.logdensity, (point.gradient, force)
        )

    # The momentum is white, and the metric is never inverted. So however it is rounded, the
    # target stays the same.
    def leapfrog(state: Any, step_size: Array) -> Any:
        momentum = state.momentum + step_size / 2 * state.logdensity_grad[1]
        position = state.position + step_size * metric.by_fewest(Metric.colour, momentum)
        point = kernel.point_at(position, centring)
        force = metric.by_fewest(Metric.whiten_gradient, point.gradient)
        return state_at(point, momentum + step_size / 2 * force, force)

    no_turns, *track_turns = mcmc.termination.iterative_uturn_numpyro(unit.check_turning)
    integrate = mcmc.trajectory.dynamic_progressive_integration(
        leapfrog, unit.kinetic_energy, *track_turns, tuning.divergence_threshold
    )
    expand = mcmc.trajectory.dynamic_multiplicative_expansion(integrate, unit.check_turning, depth)
    momentum_key, tree_key = jax.random.split(key)
    momentum = unit.sample_momentum(momentum_key, point.position)
    start = state_at(point, momentum, metric.by_fewest(Metric.whiten_gradient, point.gradient))
    energy = unit.kinetic_energy(momentum) - point.logdensity
    tree = mcmc.trajectory.DynamicExpansionState(
        0,
        mcmc.proposal.Proposal(start, energy, 0.0, -jnp.inf),
        mcmc.trajectory.Trajectory(start, start, momentum, 0),
        no_turns(start, kernel.max_tree_depth),
    )
    tree, (is_divergent, _) = expand(tree_key, tree, energy, step_size)
    chosen, num_steps = tree.proposal.state, tree.trajectory.num_states
    info = NutsInfo(
        acceptance_rate=jnp.exp(tree.proposal.sum_log_p_accept) / num_steps,
        is_divergent=is_divergent,
        energy=tree.proposal.energy,
        logdensity=chosen.logdensity,
        num_integration_steps=jnp.int32(num_steps),
        num_trajectory_expansions=jnp.int32(tree.step),
        step_size=step_size,
    )
    left, right, found = (
        (x.logdensity, x.logdensity_grad[0]) for x in (*tree.trajectory[:2], chosen)
    )
    evaluated = jax.tree.map(jnp.add, left, right)
    found = jax.tree.map(partial(jnp.where, moves), found, evaluated)
    return Point(chosen.position, *found), info
