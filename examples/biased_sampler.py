"""Unadjusted Langevin passes R-hat and ESS with any stable step. `Unbiased` tells which is right.

On a standard normal, a step `h` makes every variance `1 / (1 - h / 2)` in place of 1.
"""

import jax
import jax.numpy as jnp

import jaxdiag as jd
from jaxdiag.criteria import BulkEss, Rhat, TailEss, Unbiased


def logdensity(x):
    return -0.5 * jnp.sum(x**2)


def langevin(key, x, step_size):
    noise = jax.random.normal(key, x.shape)
    return x + step_size * jax.grad(logdensity)(x) + jnp.sqrt(2 * step_size) * noise, None


step = jd.vmap_chains(langevin)


def judge(key, step_size):
    start_key, run_key = jax.random.split(key)
    start = jax.random.normal(start_key, (4, 10))
    run = jd.sample_until(run_key, step, start, params=jnp.full(4, step_size), min_steps=1000)
    return run, jd.check(run, Rhat() & BulkEss() & TailEss() & Unbiased(logdensity))


if __name__ == "__main__":
    for step_size in (0.4, 0.02):
        run, verdict = judge(jax.random.key(0), step_size)
        print(f"Step {step_size}: R-hat and ESS pass after {run.num_steps:,} steps:", bool(run))
        print(f"Mean variance {run.draws.var(axis=(0, 1)).mean():.3f}, for a true 1.")
        print(verdict, end="\n\n")
