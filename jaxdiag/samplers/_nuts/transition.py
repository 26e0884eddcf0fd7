"""One step of BlackJAX's NUTS for every chain, under our metric and a limit on its depth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._util import options
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._density import full_precision
from jaxdiag.samplers._nuts.metric import Metric

MAX_TREE_DEPTH = 10  # by default, as in Stan, BlackJAX and NumPyro
_DEEPEST = 30  # the steps of a trajectory are counted in 32 bits
# Errors of the energy that count as a divergence. The usual one is Stan's. In a funnel, chains can
# stay out of the neck for thousands of steps without reaching it, and they do reach the strict one.
USUAL_ERROR, STRICT_ERROR = 1000, 100


class Point(NamedTuple):
    """Each chain's unconstrained position, with the log density and its gradient there.

    Position and gradient are vectors while we work on them, and trees like the user's in a state.
    """

    position: PyTree
    logdensity: Array
    gradient: PyTree


PointAt = Callable[[Array], Point]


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


def transition(
    point_at: PointAt, key: Array, points: Point, tuning: Tuning, max_tree_depth: int
) -> tuple[Point, NutsInfo]:
    def one_chain(own: tuple[Array, Point, Array, Array]) -> tuple[Point, NutsInfo]:
        key, point, step_size, scale = own
        metric = tuning.metric._replace(scale=scale)
        own_tuning = Tuning(step_size, metric, doublings, tuning.divergence_threshold)
        return _nuts(point_at, key, point, own_tuning, max_tree_depth)

    doublings = jnp.minimum(tuning.max_num_doublings, max_tree_depth)
    keys = jax.random.split(key, len(points.position))
    with full_precision():
        return each_chain(one_chain, (keys, points, tuning.step_size, tuning.metric.scale))


def _nuts(
    point_at: PointAt, key: Array, point: Point, tuning: Tuning, max_tree_depth: int
) -> tuple[Point, NutsInfo]:
    """BlackJAX's kernel put together from its parts, since whole it cannot trace the depth."""
    mcmc = require("blackjax", "blackjax").mcmc
    metric = tuning.metric
    unit = mcmc.metrics.gaussian_euclidean(jnp.ones_like(point.position))

    def state_at(point: Point, momentum: Array, force: Array) -> Any:
        return mcmc.integrators.IntegratorState(
            point.position, momentum, point.logdensity, (point.gradient, force)
        )

    # The momentum is white, and the metric is never inverted. So however it is rounded, the
    # target stays the same.
    def leapfrog(state: Any, step_size: Array) -> Any:
        momentum = state.momentum + step_size / 2 * state.logdensity_grad[1]
        position = state.position + step_size * metric.colour(momentum)
        point = point_at(position)
        force = metric.whiten_gradient(point.gradient)
        return state_at(point, momentum + step_size / 2 * force, force)

    no_turns, *track_turns = mcmc.termination.iterative_uturn_numpyro(unit.check_turning)
    integrate = mcmc.trajectory.dynamic_progressive_integration(
        leapfrog, unit.kinetic_energy, *track_turns, tuning.divergence_threshold
    )
    expand = mcmc.trajectory.dynamic_multiplicative_expansion(
        integrate, unit.check_turning, tuning.max_num_doublings
    )
    momentum_key, tree_key = jax.random.split(key)
    momentum = unit.sample_momentum(momentum_key, point.position)
    start = state_at(point, momentum, metric.whiten_gradient(point.gradient))
    energy = unit.kinetic_energy(momentum) - point.logdensity
    tree = mcmc.trajectory.DynamicExpansionState(
        0,
        mcmc.proposal.Proposal(start, energy, 0.0, -jnp.inf),
        mcmc.trajectory.Trajectory(start, start, momentum, 0),
        no_turns(start, max_tree_depth),
    )
    tree, (is_divergent, _) = expand(tree_key, tree, energy, tuning.step_size)
    chosen, num_steps = tree.proposal.state, tree.trajectory.num_states
    info = NutsInfo(
        acceptance_rate=jnp.exp(tree.proposal.sum_log_p_accept) / num_steps,
        is_divergent=is_divergent,
        energy=tree.proposal.energy,
        logdensity=chosen.logdensity,
        num_integration_steps=jnp.int32(num_steps),
        num_trajectory_expansions=jnp.int32(tree.step),
        step_size=tuning.step_size,
    )
    return Point(chosen.position, chosen.logdensity, chosen.logdensity_grad[0]), info
