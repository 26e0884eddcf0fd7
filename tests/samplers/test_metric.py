"""The warm-up's estimate of a metric, from exact draws of Gaussians in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxdiag.samplers._methods.hmc import add_gradients, total_gradients
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._methods.metric_update import updated_metric
from jaxdiag.samplers._methods.window import History
from jaxdiag.samplers._targets.density import Point


@jax.jit(static_argnums=3)
def estimated(x, g, scale, rank):
    ring = jax.tree.map(lambda a: a.swapaxes(0, 1), Point(x, x[..., 0], g))
    history = History(ring, jnp.arange(len(x))[None], jnp.int32(len(x) - 1))
    first = Metric(jnp.tile(scale, (4, 1)), jnp.zeros((rank, len(scale))), jnp.ones(rank))
    return updated_metric(history.since(0), first, jnp.array(True))


def condition_under_estimate(rng, root, rank, shifts=0):
    """The ratio of the longest to the shortest axis of N(0, root root') once it is whitened."""
    white = rng.standard_normal((64, 4, len(root)))
    x, g = white @ root.T + shifts, -white @ np.linalg.inv(root)
    scale = np.linalg.norm(root, axis=1)
    scale, directions, lengths = jax.device_get(estimated(*map(np.float32, (x, g, scale)), rank))
    stretch = np.eye(len(root)) + directions.T * (lengths - 1) @ directions
    return np.linalg.cond(np.linalg.solve(scale[0][:, None] * stretch, root))


@given(st.integers(0, 2**16))
def test_a_dense_metric_is_exact_whatever_the_scales_and_the_chains_centres(seed):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    scales = 10 ** rng.uniform(-6, 6, (5, 1))
    root = scales * rotation * np.geomspace(0.01, 1, 5)
    shifts = 10 * rng.standard_normal((4, 5)) * scales.T
    assert condition_under_estimate(rng, root, 5, shifts) < 1.1


def test_a_low_rank_metric_finds_long_directions_from_fewer_draws_than_coordinates():
    rng = np.random.default_rng(0)
    long = np.linalg.qr(rng.standard_normal((400, 2)))[0]
    root = np.geomspace(0.01, 100, 400)[:, None] * (np.eye(400) + 29 * long @ long.T)
    assert condition_under_estimate(rng, root, 32) < 6  # 30 under the right diagonal


def test_counts_do_not_wrap_around():
    largest = np.iinfo(np.int32).max
    assert add_gradients(np.int32(largest - 1), np.int32(5)) == largest
    assert total_gradients(jnp.full(4, 2**30, jnp.int32)) == largest
