"""What users stored with the first release still loads and continues. Never rewrite the file.

It is `pickle.dumps(jax.device_get(fresh()))`.
"""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import pytest

import jaxdiag as jd
from tests.support import ROOT, assert_trees_close

STORED = ROOT / "tests/stored/first_release.pickle"
START = jnp.arange(8.0).reshape(4, 2)


def step(key, x):
    """Free of random numbers, which another version of JAX might draw differently."""
    x = (5 * x + 3) % 101
    return x, {"energy": x[:, 0], "is_divergent": x[:, 1] > 90}


def sample(state, max_steps):
    criterion = jd.criteria.Psrf(0.5) & jd.criteria.Mcse(absolute=0.1)
    return jd.sample_until(
        jax.random.key(0), step, state, criterion, max_steps=max_steps, capacity=20, discard=0.2
    )


def fresh():
    monitor = jd.Monitor(4)
    state = monitor.init({"x": START})
    for t in range(21):
        state = monitor.update(state, {"x": (START * t) % 7})
    return sample(START, 30), state


@pytest.mark.parametrize("as_leaves", [False, True])
def test_a_stored_run_and_monitor_continue(as_leaves):
    stored, now = pickle.loads(STORED.read_bytes()), fresh()
    if as_leaves:
        stored = jax.tree.unflatten(jax.tree.structure(now), jax.tree.leaves(stored))
    # The tally holds rounding errors, which differ between machines. `info` and `ebfmi` show it.
    resumed, whole = (replace(sample(state, 70), tally=None) for state in (stored[0], START))
    assert_trees_close(resumed, whole)
    assert_trees_close(jd.Monitor(4).result(stored[1]), jd.Monitor(4).result(now[1]))
