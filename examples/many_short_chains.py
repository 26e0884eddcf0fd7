"""512 short chains of BlackJAX's ChEES-HMC, judged by nested R-hat.

Ordinary R-hat needs long chains. Nested R-hat (Margossian et al. 2024) compares superchains
instead: groups of chains that share a start, and that agree once they have forgotten it.
"""

import blackjax
import jax
import jax.numpy as jnp
import optax

import jaxdiag as jd
from jaxdiag.criteria import BulkEss, NestedRhat

MEAN = jnp.linspace(-2.0, 2.0, 10)
SD = jnp.linspace(0.5, 2.0, 10)
NUM_CHAINS, NUM_SUPERCHAINS = 512, 8


def logdensity(x):
    return -0.5 * jnp.sum(((x - MEAN) / SD) ** 2)


def fit(key):
    start_key, warmup_key, run_key = jax.random.split(key, 3)
    starts = 4 * jax.random.normal(start_key, (NUM_SUPERCHAINS, MEAN.size))
    positions = jnp.repeat(starts, NUM_CHAINS // NUM_SUPERCHAINS, axis=0)

    adaptation = blackjax.chees_adaptation(logdensity, NUM_CHAINS)
    (state, parameters), _ = adaptation.run(
        warmup_key, positions, step_size=0.1, optim=optax.adam(0.1), num_steps=150
    )
    # The parameters are shared by all chains and hold functions, so the step closes over them.
    step = jd.vmap_chains(blackjax.dynamic_hmc(logdensity, **parameters).step)
    criterion = NestedRhat(NUM_SUPERCHAINS) & BulkEss(2000)
    return jd.sample_until(run_key, step, state, criterion, min_steps=30)


if __name__ == "__main__":
    run = fit(jax.random.key(0))
    print(run)
