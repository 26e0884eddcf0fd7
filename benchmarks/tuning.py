"""What tuning gains: effective draws per gradient, beside BlackJAX's adapted NUTS.

Every figure is a count, so a busy machine does not change it.
"""

from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks.harness import Row, show

NUM_CHAINS = 16
NUM_DRAWS = 1000
NUM_WARMUP = 1000
SEEDS = (0, 1, 2)
HMC_GRADIENTS = 5
STEP_SIZE = 0.1
TRIAL_JUMPS = 16 * 512


class Target(NamedTuple):
    """A density, the spread of the starts, and the gain over NUTS that is wanted."""

    name: str
    logdensity: object
    scales: tuple[float, ...]
    goal: float | None


def gaussian():
    scales = np.geomspace(0.1, 10, 20)
    return Target("20-D Gaussian", lambda x: -jnp.sum((x / scales) ** 2) / 2, tuple(scales), 2)


def log_gamma(shape, goal):
    scales = np.geomspace(0.05, 20, 30)

    def logdensity(x):
        return jnp.sum(shape * x / scales - jnp.exp(x / scales))

    return Target(f"30-D log-gamma({shape})", logdensity, tuple(scales), goal)


def logistic_regression():
    """200 cases of 10 predictors, with a correlation of 0.9 between neighbours."""
    rng = np.random.default_rng(0)
    correlation = 0.9 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    predictors = rng.standard_normal((200, 10)) @ np.linalg.cholesky(correlation).T
    signs = np.sign(predictors @ rng.normal(0, 0.5, 10) + rng.logistic(size=200))
    signed = signs[:, None] * predictors

    def logdensity(beta):
        return jax.nn.log_sigmoid(signed @ beta).sum() - jnp.sum((beta / 2.5) ** 2) / 2

    return Target("10-D logistic regression", logdensity, (1.0,) * 10, None)


def ridge(correlation, dim=10):
    def logdensity(x):
        shared = correlation / (1 + (dim - 1) * correlation) * x.sum() ** 2
        return -(x @ x - shared) / (2 * (1 - correlation))

    return Target(f"{dim}-D Gaussian, correlations {correlation}", logdensity, (1.0,) * dim, 1)


def starts(key, target):
    return jax.random.normal(key, (NUM_CHAINS, len(target.scales))) * np.array(target.scales)


@jax.jit
def efficiency(draws, num_gradients):
    """The lowest bulk ESS of `x` and `x^2`, per 1,000 gradients."""
    both = jnp.concatenate([draws, draws**2], axis=2)
    return 1000 * jd.ess_bulk(both).min() / num_gradients


@partial(jax.jit, static_argnums=0)
def nuts(target, key):
    """The draws, their gradients, and the gradients per chain of the warm-up."""

    def one_chain(key_and_start):
        warmup_key, key = jax.random.split(key_and_start[0])
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            target.logdensity,
            adaptation_info_fn=lambda state, info, _: info.num_integration_steps,
        )
        (state, params), warmup = adaptation.run(warmup_key, key_and_start[1], NUM_WARMUP)

        def step(state, key):
            state, info = blackjax.nuts(target.logdensity, **params).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return *jax.lax.scan(step, state, jax.random.split(key, NUM_DRAWS))[1], warmup.sum()

    start_key, key = jax.random.split(key)
    chains = (jax.random.split(key, NUM_CHAINS), starts(start_key, target))
    draws, gradients, warmup = jax.lax.map(one_chain, chains)
    return draws, gradients.sum(), warmup.mean()


@partial(jax.jit, static_argnums=0)
def hmc_draws(kernel, key, state, params):
    def step(state, key):
        state, _ = kernel(key, state, params)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(key, NUM_DRAWS))[1].swapaxes(0, 1)


def hmc(target, key, step_size=STEP_SIZE, tuned=True, num_gradients=HMC_GRADIENTS):
    """The efficiency, and the gradients per chain of tuning."""
    start_key, tune_key, key = jax.random.split(key, 3)
    position = starts(start_key, target)
    kernel, params, state = jd.tunable_hmc(
        target.logdensity, position, step_size=step_size, num_integration_steps=num_gradients
    )
    spent = 0
    if tuned:
        params, state, trace = jd.tune(tune_key, kernel, params, state)
        spent = num_gradients * (len(trace.objective) + TRIAL_JUMPS // NUM_CHAINS)
    draws = hmc_draws(kernel, key, state, params)
    return efficiency(draws, num_gradients * NUM_CHAINS * NUM_DRAWS), spent


def adapted_nuts(target, key):
    draws, num_gradients, spent = nuts(target, key)
    return efficiency(draws, num_gradients), spent


def medians(sampler, target, **options):
    return np.median([sampler(target, jax.random.key(seed), **options) for seed in SEEDS], axis=0)


def gain(case, ours, peer_name, peer, goal):
    case = f"{case}: ESS per 1,000 gradients"
    return Row(case, f"{ours:.3g}", f"{peer_name} {peer:.3g}", ours / peer, "x", goal)


def ridge_rows():
    for target in map(ridge, (0.9, 0.99)):
        for steps in (5, 30):
            ours, untuned = (
                medians(hmc, target, tuned=tuned, num_gradients=steps)[0] for tuned in (True, False)
            )
            yield gain(f"{target.name}, {steps} steps", ours, "untuned", untuned, 1)


def rows():
    yield from ridge_rows()
    normal, skewed = gaussian(), log_gamma(2, 1.5)
    for target in (normal, log_gamma(1, 1.5), skewed, log_gamma(10, None), logistic_regression()):
        (ours, spent), (theirs, warmup) = medians(hmc, target), medians(adapted_nuts, target)
        yield gain(target.name, ours, "NUTS", theirs, target.goal)
        case = f"{target.name}: gradients per chain to tune"
        yield Row(case, f"{spent:,.0f}", f"NUTS {warmup:,.0f}", spent / warmup, "x", None, "low")
        if target is normal:
            yield gain(target.name, ours, "untuned", medians(hmc, target, tuned=False)[0], 100)
        if target in (normal, skewed):
            for label, factor in (("large", 100), ("small", 0.01)):
                own, _ = medians(hmc, target, step_size=factor * STEP_SIZE)
                case = f"{target.name}, first step 100 times too {label}"
                yield gain(case, own, "default start", ours, 0.7)


if __name__ == "__main__":
    show(rows())
