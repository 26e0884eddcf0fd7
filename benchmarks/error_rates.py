"""How often verdicts are wrong, on AR(1) chains whose truth is known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks.harness import Row, show

COMPONENTS = (1, 10, 100, 1000)
MODELS = 200  # of the largest size


@jax.jit
def ar1(key, phi):
    """4 x 1,000 draws of 1,000 independent components with variance 1."""

    def step(x, noise):
        return phi * x + jnp.sqrt(1 - phi**2) * noise, x

    noise = jax.random.normal(key, (1001, 4, 1000))
    return jax.lax.scan(step, noise[0], noise[1:])[1].swapaxes(0, 1)


def slow_part(key):
    fast, slow = jax.random.split(key)
    return 0.8**0.5 * ar1(fast, 0.0) + 0.2**0.5 * ar1(slow, 0.95)


def pvalues(make, seed, models=MODELS):
    keys = jax.random.split(jax.random.key(seed), models)
    return np.concatenate([jd.mixing_test(make(key)).pvalue for key in keys])


def false_alarms(case, values, target):
    rates = [100 * np.mean(values.reshape(-1, n).min(axis=1) < 0.05 / n) for n in COMPONENTS]
    each = ", ".join(f"{rate:.1f}%" for rate in rates)
    case = f"`Mixing(0.05)` false alarms, {case}"
    return Row(case, each, "1, 10, 100, 1,000 components", max(rates), "%", target, "low")


def coverage():
    def covers(key):
        def step(key, x):
            return 0.9 * x + 0.19**0.5 * jax.random.normal(key, x.shape), None

        start_key, run_key = jax.random.split(key)
        run = jd.sample_until(run_key, step, jax.random.normal(start_key, (4,)))
        result = jd.summary(run)
        return jnp.abs(result.mean) <= 1.96 * result.mcse_mean

    rate = float(jax.vmap(covers)(jax.random.split(jax.random.key(9), 1000)).mean())
    return Row(
        "mean ± 1.96 MCSE at the stop covers the truth, AR(1) 0.9",
        "1,000 runs",
        "",
        100 * rate,
        "%",
        93,
    )


def rows():
    for seed, phi in enumerate((-0.5, 0.0, 0.5, 0.8)):
        yield false_alarms(f"AR(1) {phi}", pvalues(partial(ar1, phi=phi), seed), 8)
    yield false_alarms("a fifth of the variance at 0.95", pvalues(slow_part, 4), None)
    caught = pvalues(lambda key: ar1(key, 0.5).at[0].add(0.5), 5, models=5) < 0.05 / 1000
    case = "`Mixing(0.05)` catches a 0.5 sd shift in 1 of 1,000 components"
    yield Row(case, "5,000 trials", "", 100 * caught.mean(), "%", 95)
    yield coverage()


if __name__ == "__main__":
    show(rows())
