"""A run that is left alone: what slicing costs, when it gives up, and whether its advice fits."""

import argparse
from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks import sampling
from benchmarks.harness import Row, cost, share, show, time_together

START = jnp.linspace(-2, 2, 4)[:, None]


def ar1(key, x, params):
    phi, centre = params
    noise = jnp.sqrt(1 - phi**2) * jax.random.normal(key, x.shape)
    return centre + phi * (x - centre) + noise, None


def run_ar1(seed, phi, centre=0.0, dim=1, start=START, **options):
    params = jnp.float32(phi), jnp.zeros((4, 1)) + centre
    start = jnp.tile(start, (1, dim))
    return jd.sample_until(jax.random.key(seed), ar1, start, params=params, **options)


def slicing():
    warm = jd.sample_blackjax(
        jax.random.key(0), sampling.logdensity, jnp.zeros((4, 100)), max_steps=1
    )
    nuts = partial(jd.sample_until, step=sampling.step, max_steps=1000)
    cheap = partial(jd.sample_until, step=ar1, max_steps=100_000)
    never = jd.criteria.Rhat(0.9)
    for case, run, state, params in (
        ("NUTS", nuts, warm.state, warm.params),
        (
            "a step of a microsecond",
            cheap,
            jnp.tile(START, (1, 12)),
            (jnp.float32(0.5), jnp.zeros((4, 1))),
        ),
    ):
        eager = partial(run, criterion=never)
        given = {"key": jax.random.key(1), "state": state, "params": params}
        ways = (partial(way, **given) for way in (eager, jax.jit(eager)))
        sliced, whole = time_together(*ways, rounds=11)
        yield cost(f"a run in slices, {case}", sliced, "one loop", whole)


def giving_up(num_seeds=100):
    apart = jnp.array([[-3.0], [-3], [3], [3]])
    runs = [run_ar1(seed, 0.5, apart, give_up=True) for seed in range(num_seeds)]
    steps = np.median([x.num_steps if x.stop == jd.Stop.STALLED else np.inf for x in runs])
    yield Row("separate modes: given up after a median of", "", "100,000 allowed", steps, " steps")
    for dim in (1, 20):
        runs = [run_ar1(seed, 0.99, dim=dim, give_up=True) for seed in range(num_seeds)]
        abandoned = sum(int(x.stop) == jd.Stop.STALLED for x in runs)
        yield share(f"AR(1) at 0.99 in {dim}-D: given up", abandoned, num_seeds)


def forecasts(num_seeds=40):
    for phi, dim in ((0.9, 1), (0.9, 20), (0.99, 1), (0.99, 20)):
        totals = [int(run_ar1(seed, phi, dim=dim).num_steps) for seed in range(num_seeds)]
        cut = (run_ar1(seed, phi, dim=dim, max_steps=n // 4) for seed, n in enumerate(totals))
        ratios = np.array([run.forecast for run in cut]) / totals
        spread = "quartiles {:.2f} and {:.2f}".format(*np.quantile(ratios, [0.25, 0.75]))
        case = f"forecast from the first quarter, AR(1) at {phi} in {dim}-D"
        yield Row(case, spread, "the steps it took", np.median(ratios), "x")


def two_modes(x):
    return jnp.logaddexp(*(-jnp.sum(((x[:2] - c) / 0.1) ** 2) / 2 for c in (-1.5, 1.5))) - x[2] ** 2


def only_the_sum(x):
    return -(((x[0] + x[1] - 1) / 0.1) ** 2 + x[2] ** 2) / 2


def funnel(x):
    return -((x[0] / 3) ** 2 + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) + x[0] * x[1:].size) / 2


def badly_scaled(x):
    return -jnp.sum((x / jnp.array([0.01, 1, 300])) ** 2) / 2


def far_away(x):
    return -jnp.sum((x - 30) ** 2) / 2


def starts(seed, dim=3):
    return jnp.asarray(np.random.default_rng(seed).uniform(-2, 2, (4, dim)))


def by_nuts(logdensity, step_size, seed, **options):
    nuts = blackjax.nuts(logdensity, step_size, jnp.ones(3))
    step = _STEPS.setdefault(logdensity, jd.vmap_chains(nuts.step))
    return jd.sample_until(jax.random.key(seed), step, jax.vmap(nuts.init)(starts(seed)), **options)


_STEPS = {}
IN_BOTH_MODES = jnp.array([[-1.5], [-1.5], [1.5], [1.5]]) * jnp.array([1.0, 1, 0])
FAILURES = {
    "AR(1) at 0.99, cut short": (
        "only slow",
        lambda seed: run_ar1(seed, 0.99, dim=20, max_steps=3000),
    ),
    "two modes, `sample`": (
        "separate places",
        lambda seed: jd.sample(jax.random.key(seed), two_modes, IN_BOTH_MODES + starts(seed) / 20),
    ),
    "only a sum identified, `sample`": (
        "ridge in x[0], x[1]:",
        lambda seed: jd.sample(jax.random.key(seed), only_the_sum, starts(seed)),
    ),
    "only a sum identified, `sample_blackjax`": (
        "ridge in x[0], x[1]:",
        lambda seed: jd.sample_blackjax(
            jax.random.key(seed), only_the_sum, starts(seed), num_warmup=300, max_steps=500
        ),
    ),
    "a funnel, `sample`": (
        "Raise the target acceptance rate",
        lambda seed: jd.sample(jax.random.key(seed), funnel, starts(seed, 10)),
    ),
    "NUTS without a metric": ("cut short", partial(by_nuts, badly_scaled, 0.01, max_steps=300)),
    "a far start, without warm-up": (
        "never settled",
        lambda seed: run_ar1(seed, 0.98, 100.0, dim=3, max_steps=1000),
    ),
    "`max_warmup=5`": (
        "never settled",
        lambda seed: jd.sample(
            jax.random.key(seed), badly_scaled, starts(seed), max_warmup=5, max_steps=200
        ),
    ),
}


def advice(num_seeds=20):
    for case, (words, run) in FAILURES.items():
        texts = [" ".join(str(run(seed)).split()) for seed in range(num_seeds)]
        yield share(f"the right diagnosis: {case}", sum(words in x for x in texts), num_seeds)


STUDIES = {study.__name__: study for study in (slicing, giving_up, forecasts, advice)}


def rows(only=()):
    for name in only or STUDIES:
        yield from STUDIES[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"by default all of: {', '.join(STUDIES)}")
    show(rows(parser.parse_args().studies))
