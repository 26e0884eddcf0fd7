"""200 data sets fitted at once by `vmap` over `sample_until`, each with its own verdict.

The model is y ~ Normal(intercept + slope * x, 1) with Normal(0, 10) priors. In the last data set x
hardly varies, so the two parameters lie along a narrow ridge on which the sampler crawls.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd

NUM_DATA_SETS, NUM_POINTS, NUM_CHAINS, PRIOR_SD = 200, 30, 4, 10.0


def simulate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(NUM_DATA_SETS, NUM_POINTS))
    x[-1] = 1 + 0.01 * x[-1]
    intercept, slope = rng.normal(size=(2, NUM_DATA_SETS, 1))
    return x, rng.normal(intercept + slope * x)


def fit(key, x, y):
    def logdensity(line):
        misfit = y - line[0] - line[1] * x
        return -0.5 * (jnp.sum(misfit**2) + jnp.sum((line / PRIOR_SD) ** 2))

    start_key, run_key = jax.random.split(key)
    mala = blackjax.mala(logdensity, step_size=0.015)
    state = jax.vmap(mala.init)(2 * jax.random.normal(start_key, (NUM_CHAINS, 2)))
    step = jd.vmap_chains(mala.step)
    # There is no warm-up, so the first part of each chain is discarded.
    return jd.sample_until(
        run_key, step, state, discard=0.2, min_steps=500, max_steps=5000, capacity=1000
    )


def fit_all(x, y):
    return jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), len(x)), x, y)


if __name__ == "__main__":
    runs = fit_all(*simulate())
    print(runs)
    print(f"They took from {runs.num_steps.min()} to {runs.num_steps.max()} steps.")
    for index in np.flatnonzero(~runs.converged):
        print(f"\nData set {index}:", jax.tree.map(lambda leaf, i=index: leaf[i], runs))
