"""The calls whose results are stored here. The files stand for users' own: never rewrite them.

They were written by `python tests/stored/calls.py`, with the first release (fb12bf5) installed.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxdiag as jd

FOLDER = Path(__file__).parent
KEY = jax.random.key(0)
START = np.arange(8, dtype="f4").reshape(4, 2)
DRAWS = (np.arange(480, dtype="f4") ** 2 % 251).reshape(4, 60, 2)
OBSERVED = np.float32([0.5, 1.5, 1.0])
SHORT = {"criterion": jd.criteria.Psrf(0.5, upper=False), "capacity": 20}


def step(key, x):
    """Free of random numbers, which another version of JAX might draw differently."""
    x = (5 * x + 3) % 101
    return x, {"energy": x[:, 0], "is_divergent": x[:, 1] > 90}


def plain(max_steps=30, resume=START):
    criterion = jd.criteria.Psrf(0.5) & jd.criteria.Mcse(absolute=0.1)
    return jd.sample_until(
        KEY, step, resume, criterion, max_steps=max_steps, capacity=20, discard=0.2
    )


def logdensity(x):
    return -0.5 * jnp.sum(x**2)


def of_blackjax(max_steps=30, resume=None):
    return jd.sample_blackjax(
        KEY, logdensity, START / 4, num_warmup=100, max_steps=max_steps, resume=resume, **SHORT
    )


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)


def of_numpyro(max_steps=30, resume=None, y=OBSERVED):
    return jd.sample_numpyro(
        KEY, model, (y,), num_warmup=100, max_steps=max_steps, resume=resume, **SHORT
    )


def monitor(stop=21, state=None, start=0):
    monitor = jd.Monitor(4)
    state = monitor.init({"x": START}) if state is None else state
    for t in range(start, stop):
        state = monitor.update(state, {"x": DRAWS[:, t]})
    return state


def results():
    chains = jd.Chains(DRAWS, ["mu", "tau"], {"divergent__": DRAWS[..., 0] > 240}, ("A remark.",))
    return {
        "chains": chains,
        "summary": jd.summary({"x": DRAWS}),
        "verdict": jd.check({"x": DRAWS}),
        "summary_of_chains": jd.summary(chains),
        "verdict_of_chains": jd.check(chains),
    }


if __name__ == "__main__":
    for call in (plain, of_blackjax, of_numpyro, monitor):
        made = jax.device_get(call())
        (FOLDER / f"{call.__name__}.pickle").write_bytes(pickle.dumps(made))
        np.savez_compressed(FOLDER / f"{call.__name__}.npz", *jax.tree.leaves(made))
    (FOLDER / "results.pickle").write_bytes(pickle.dumps(results()))
