"""The calls whose results are stored here. They run on every release, in either mode.

A checkpoint knows the computation that wrote it, so leave the steps and the models as they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxdiag as jd

KEY = jax.random.key(0)
START = np.arange(8, dtype="f4").reshape(4, 2)
DRAWS = (np.arange(480, dtype="f4") ** 2 % 251).reshape(4, 60, 2)
OBSERVED = np.float32([0.5, 1.5, 1.0])
CHEAP = {"criterion": jd.criteria.Psrf(0.5, upper=False)}  # and never met
SHORT = CHEAP | {"capacity": 20}


def floats(x):
    """In the precision of the mode."""
    return np.asarray(x, jnp.result_type(float))


def step(key, x):
    """Free of random numbers, which another version of JAX might draw differently."""
    x = (5 * x + 3) % 101
    return x, {"energy": x[:, 0], "is_divergent": x[:, 1] > 90}


def plain(max_steps=30, resume=None, **options):
    criterion = jd.criteria.Psrf(0.5) & jd.criteria.Mcse(absolute=0.1)
    start = floats(START) if resume is None else resume
    return jd.sample_until(
        KEY, step, start, criterion, max_steps=max_steps, capacity=20, discard=0.2, **options
    )


def mixed_step(key, state, nan_at):
    """Its integers need more than 16 bits, and sort before and after `energy`."""
    time = state["time"] + 1
    seed = (state["seed"] * 17 + time) % 1009
    ramp = jnp.arange(6).reshape(2, 3)
    is_nan = (time == nan_at)[:, None] & (jnp.arange(8).reshape(4, 2) == 5)
    position = {
        "count": (seed[:, None, None] * (ramp + 1)) % 13,
        "half": (seed % 97).astype(jnp.float16),
        "pair": jnp.where(is_nan, jnp.nan, (seed[:, None] * jnp.array([3, 7])) % 211 / 4),
    }
    info = {
        "calls": 100_003 * time + seed,
        "depth": (seed % 11).astype(jnp.uint8),
        "energy": seed / 8,
        "is_divergent": (time == 13) & (jnp.arange(4) == 1),
        "offset": -70_001 * seed,
    }
    return {"position": position, "seed": seed, "time": time}, info


def mixed_start():
    integers = jnp.result_type(int)
    position = {
        "count": np.zeros((4, 2, 3), integers),
        "half": np.zeros(4, np.float16),
        "pair": floats(np.zeros((4, 2))),
    }
    seed = np.array([5, 300, 611, 902], integers)
    return {"position": position, "seed": seed, "time": np.zeros(4, integers)}


def mixed(max_steps=250, resume=None, nan_at=-1, **options):
    """Leaves of several shapes and types, thinned, with the default criterion and `discard`."""
    start = mixed_start() if resume is None else resume
    options |= {"params": np.int32(nan_at), "max_steps": max_steps}
    options |= {"capacity": 200, "min_steps": 250}
    return jd.sample_until(KEY, mixed_step, start, **options)


def spoiled(max_steps=250, resume=None, **options):
    """One step, which thinning drops, is not finite."""
    return mixed(max_steps, resume, nan_at=247, **options)


def thorough(max_steps=250, resume=None, **options):
    return mixed(max_steps, resume, criterion=jd.criteria.Thorough(), **options)


def logdensity(x):
    return -0.5 * jnp.sum(x**2)


def of_blackjax(max_steps=30, resume=None, **options):
    options |= SHORT | {"num_warmup": 100, "max_steps": max_steps, "resume": resume}
    return jd.sample_blackjax(KEY, logdensity, floats(START / 4), **options)


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)


def of_numpyro(max_steps=30, resume=None, y=OBSERVED, **options):
    options |= SHORT | {"num_warmup": 100, "max_steps": max_steps, "resume": resume}
    return jd.sample_numpyro(KEY, model, (y,), **options)


def of_density(max_steps=100_000, resume=None, **options):
    """With every default, so it converges."""
    options |= {"max_steps": max_steps, "resume": resume}
    return jd.sample(KEY, logdensity, floats(START / 4), **options)


def of_model(max_steps=30, resume=None, y=OBSERVED, **options):
    options |= {"capacity": 200, "max_steps": max_steps, "resume": resume}
    return jd.sample(KEY, jd.numpyro_model(model, y), **options)


def monitor(stop=21, state=None, start=0):
    monitor = jd.Monitor(4)
    state = monitor.init({"x": floats(START)}) if state is None else state
    for t in range(start, stop):
        state = monitor.update(state, {"x": floats(DRAWS[:, t])})
    return state


def mixed_monitor(stop=21, state=None, start=0):
    def position(t):
        x = DRAWS[:, t]
        return {"count": x[:, :1].astype(np.int32), "pair": floats(x), "one": floats(x.sum(1))}

    monitor = jd.Monitor(4)
    state = monitor.init(position(0)) if state is None else state
    for t in range(start, stop):
        state = monitor.update(state, position(t))
    return state


def verdict(criterion=None):
    return jd.check({"x": floats(DRAWS), "y": floats(DRAWS[::-1, :, 0] % 17)}, criterion)


def thorough_verdict():
    return verdict(jd.criteria.Thorough() & jd.criteria.Mcse(absolute=0.1))


def results():
    draws = floats(DRAWS)
    chains = jd.Chains(draws, ["mu", "tau"], {"divergent__": DRAWS[..., 0] > 240}, ("A remark.",))
    return {
        "chains": chains,
        "summary": jd.summary({"x": draws}),
        "verdict": jd.check({"x": draws}),
        "summary_of_chains": jd.summary(chains),
        "verdict_of_chains": jd.check(chains),
    }
