"""BlackJAX's microcanonical Langevin sampler (MCLMC), tuned for each chain and run to convergence.

MCLMC rejects nothing, so its step size leaves a small bias that R-hat and ESS cannot see. Its
state holds the gradient, so the run tests for that bias. `energy_change` is the error of a step.
"""

import blackjax
import jax
import jax.numpy as jnp

import jaxdiag as jd

MEAN = jnp.linspace(-2.0, 2.0, 20)
SD = jnp.geomspace(0.3, 3.0, 20)
NUM_CHAINS = 4


def logdensity(x):
    return -0.5 * jnp.sum(((x - MEAN) / SD) ** 2)


def tune_one_chain(key):
    start_key, momentum_key, tuning_key = jax.random.split(key, 3)
    position = jax.random.uniform(start_key, MEAN.shape, minval=-2, maxval=2)
    state = blackjax.mclmc.init(position, logdensity, momentum_key)
    state, params, _ = blackjax.mclmc_find_L_and_step_size(
        blackjax.mclmc.build_kernel(), 5000, state, tuning_key, logdensity_fn=logdensity
    )
    return state, params


def step_one_chain(key, state, params):
    return blackjax.mclmc(logdensity, **params._asdict()).step(key, state)


def fit(key):
    tuning_key, run_key = jax.random.split(key)
    state, params = jax.jit(jax.vmap(tune_one_chain))(jax.random.split(tuning_key, NUM_CHAINS))
    return jd.sample_until(run_key, jd.vmap_chains(step_one_chain), state, params=params)


if __name__ == "__main__":
    run = fit(jax.random.key(0))
    print(run)
    print("Mean energy change per step:", run.info.energy_change)
    print("Share of steps without NaN:", run.info.nonans)
