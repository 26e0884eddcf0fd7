"""Choose the step size of unadjusted Langevin dynamics by the kernel Stein discrepancy.

Without a Metropolis correction, a long step mixes quickly into the wrong distribution. R-hat and
ESS only get better as it does. The target is a standard normal, so the right variance is 1.
"""

from functools import partial

import jax
import jax.numpy as jnp

import jaxdiag as jd

NUM_CHAINS, DIM = 4, 2
LONG_STEP = 1.0
START = jnp.linspace(-2.0, 2.0, NUM_CHAINS * DIM).reshape(NUM_CHAINS, DIM)


def logdensity(x):
    return -jnp.sum(x**2) / 2


score = jnp.vectorize(jax.grad(logdensity), signature="(d)->(d)")


def langevin(key, position, log_step, num_draws=100):
    """A stretch of every chain. Its draws are the `info`, and carry the gradient of the step."""
    step = jnp.exp(log_step)

    def move(x, noise):
        x = x + step * score(x) + jnp.sqrt(2 * step) * noise
        return x, x

    noise = jax.random.normal(key, (num_draws, *position.shape))
    position, draws = jax.lax.scan(move, position, noise)
    return position, draws.swapaxes(0, 1)


def closeness(draws):
    return -jnp.log(jd.smooth.ksd(draws, score(draws)))


def choose_step():
    """The best trade of bias against noise for 400 draws. More draws would call for less bias."""
    tuned = jd.tune(
        jax.random.key(0), langevin, jnp.log(LONG_STEP), START, objective=closeness, num_steps=150
    )
    return jnp.exp(tuned.params)


@jax.jit
def assess(step):
    run = partial(langevin, jax.random.key(1), num_draws=1000)
    _, draws = run(START, jnp.log(step))
    return {
        "step": step,
        "rhat": jd.rhat(draws).max(),
        "ess_bulk": jd.ess_bulk(draws).min(),
        "ksd": jd.smooth.ksd(draws, score(draws)),
        "variance": draws.var(),
    }


if __name__ == "__main__":
    for label, step in (("long", jnp.float32(LONG_STEP)), ("tuned", choose_step())):
        print(f"{label:6}", *(f"{name} {value:.4g} " for name, value in assess(step).items()))
