"""A trial of HMC's tuned steps against the first ones, and against multiples of the local scales.

On a narrow ridge the climb goes astray. A coordinate's jump is then mostly a ripple across the
ridge, and the gradient through a long trajectory is mostly noise. A trial needs no gradient, and
can judge by the slowest direction.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdiag._ops.platform import matmul
from jaxdiag._tuning.hmc import Hmc
from jaxdiag._tuning.integrator import HmcState
from jaxdiag._util.trees import PyTree, as_matrix

_NUM_MULTIPLES, _LARGEST_MULTIPLE = 14, 1.7  # a leapfrog is unstable at twice the local scale
_NUM_JUMPS, _FEWEST_ROUNDS = 512, 8
_MARGINS = (1.2, 1.1)  # the tuned and the first steps give way only to more than noise
_MEMORY = 100  # steps


def log_slopes(so_far: Array, state: HmcState, index: Array) -> Array:
    """A running mean of the log size of each coordinate's gradient: 1 over its local scale."""
    now = jnp.log(jnp.abs(as_matrix(state.logdensity_grad, 1, so_far.dtype)))
    now = jnp.where(jnp.isfinite(now), now + 0.635, so_far[None])  # E log |z| is -0.635
    return so_far + (now.mean(axis=0) - so_far) / jnp.minimum(index + 1, _MEMORY).astype(now.dtype)


def best_steps(
    key: Array, kernel: Hmc, state: HmcState, tuned: PyTree, first: PyTree, slopes: Array
) -> tuple[PyTree, HmcState]:
    """The winning log steps, and the chains' state afterwards."""
    flat, unravel = ravel_pytree(tuned)
    smallest = min(1.5 / kernel.num_integration_steps, 0.3)
    multiples = np.log(np.geomspace(smallest, _LARGEST_MULTIPLE, _NUM_MULTIPLES)).astype(flat.dtype)
    rivals = jnp.vstack([flat, ravel_pytree(first)[0], multiples[:, None] - slopes[None]])

    def one_round(state: HmcState, index: Array) -> tuple[HmcState, tuple[Array, Array, Array]]:
        # All start alike and share their luck, so that they differ only by their steps.
        def take(steps: Array) -> tuple[HmcState, tuple[Array, Array]]:
            own, info = kernel(
                jax.random.fold_in(key, index), state, {"log_step_size": unravel(steps)}
            )
            return own, (
                as_matrix(info.proposal, 1, flat.dtype),
                info.accept_prob.astype(flat.dtype),
            )

        states, (ends, chances) = jax.vmap(take)(rivals)
        start = as_matrix(state.position, 1, flat.dtype)
        return jax.tree.map(lambda x: x[index % len(rivals)], states), (start, ends, chances)

    num_rounds = max(_FEWEST_ROUNDS, _NUM_JUMPS // len(state.logdensity))
    state, jumps = lax.scan(one_round, state, jnp.arange(num_rounds, dtype="i4"))
    starts, ends, chances = jumps
    scores = _slowest_jumps(
        starts.reshape(-1, flat.size),
        ends.swapaxes(0, 1).reshape(len(rivals), -1, flat.size),
        chances.swapaxes(0, 1).reshape(len(rivals), -1, 1),
    )
    scores = jnp.where(jnp.isnan(scores), 0, scores).at[:2].multiply(np.array(_MARGINS, flat.dtype))
    return unravel(rivals[jnp.argmax(scores)]), state


def _slowest_jumps(starts: Array, ends: Array, chances: Array) -> Array:
    """Each rival's least expected squared jump, as a share of the variance, over the coordinates,
    their principal direction, and the squares of all these."""
    centre, sd = starts.mean(axis=0, keepdims=True), starts.std(axis=0, keepdims=True)
    ends = jnp.where(chances > 0, ends, starts[None])
    starts, ends = (starts - centre) / sd, (ends - centre[None]) / sd[None]

    def refine(_: Array, direction: Array) -> Array:
        direction = matmul(starts.T, matmul(starts, direction))
        return direction / jnp.linalg.norm(direction)

    principal = lax.fori_loop(0, 10, refine, starts[:1].T)

    def probes(points: Array) -> Array:
        linear = jnp.concatenate([points, matmul(points, principal)], axis=-1)
        return jnp.concatenate([linear, linear**2], axis=-1)

    before, after = probes(starts)[None], probes(ends)
    return (jnp.mean(chances * (after - before) ** 2, axis=1) / before.var(axis=1)).min(axis=1)
