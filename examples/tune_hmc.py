"""Tune HMC on a skewed target with unequal scales, then sample until converged."""

import jax
import jax.numpy as jnp

import jaxdiag as jd

SCALE = jnp.array([0.05, 1.0, 20.0])
SHAPE = 5.0
NUM_CHAINS = 8


def logdensity(p):
    """Each `skewed / SCALE` is the log of a gamma variable, and `normal` is standard normal."""
    z = p["skewed"] / SCALE
    return jnp.sum(SHAPE * z - jnp.exp(z)) - p["normal"] ** 2 / 2


def fit():
    tune_key, run_key = jax.random.split(jax.random.key(0))
    spread = jnp.linspace(-2, 2, NUM_CHAINS)
    start = {"skewed": spread[:, None] * SCALE, "normal": spread}
    kernel, params, state = jd.tunable_hmc(logdensity, start)
    tuned = jd.tune(tune_key, kernel, params, state)
    # The parameters are fixed from here on, so these draws are from a valid Markov chain.
    return tuned, jd.sample_until(run_key, kernel, tuned.state, params=tuned.params)


if __name__ == "__main__":
    tuned, run = fit()
    first, last = tuned.trace.objective[:10].mean(), tuned.trace.objective[-100:].mean()
    print(f"The objective rose from {first:.2f} to {last:.2f}.")
    print(f"The acceptance rate ended at {tuned.trace.acceptance_rate[-100:].mean():.2f}.")
    print("Step sizes:", jax.tree.map(jnp.exp, tuned.params["log_step_size"]))
    print("", run, "", jd.summary(run), sep="\n")
