"""Whether a run of `sample` that says "converged" is right, on targets whose truth is known."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxdiag as jd
from benchmarks import posteriors
from benchmarks.harness import Row, share, show


def runs_of(target, num_seeds, dim=None, **options):
    for seed in range(num_seeds):
        starts = dim and np.random.default_rng(seed).uniform(-2, 2, (4, dim))
        yield jd.sample(jax.random.key(seed), target, starts, **options)


def coverage():
    """Two correlated normal coordinates and two skewed ones, all of a known mean."""

    def logdensity(x):
        ridge = -(x[0] ** 2 + (10 * (x[1] - x[0])) ** 2) / 2
        return ridge + jnp.sum(3 * x[2:] - jnp.exp(x[2:]))

    truth = np.array([0, 0, *[stats.loggamma(3).mean()] * 2])
    covers = [
        abs(np.asarray(run.draws).mean(axis=(0, 1)) - truth) < 1.96 * np.asarray(jd.mcse_mean(run))
        for run in runs_of(logdensity, 200, 4)
    ]
    case = "95% intervals from `mcse_mean` that cover the truth, 200 runs"
    yield share(case, np.sum(covers), np.size(covers), 92)


def schools(num_seeds=20):
    data = posteriors.EFFECT, posteriors.ERROR
    runs = runs_of(jd.numpyro_model(posteriors.non_centred_schools, *data), num_seeds)
    yield share("non-centred eight schools: converged", sum(map(bool, runs)), num_seeds, 95)
    runs = runs_of(jd.numpyro_model(posteriors.centred_schools, *data), num_seeds)
    wrong = sum(not 0.13 <= np.mean(np.asarray(x.draws["tau"]) < 1) <= 0.27 for x in runs if x)
    case = "centred eight schools: converged with P(tau < 1) outside 0.13 to 0.27"
    yield share(case, wrong, num_seeds, 0, "low")


def modes(num_seeds=10):
    def logdensity(sd, x):
        return jnp.logaddexp(*(-jnp.sum(((x - centre) / sd) ** 2) / 2 for centre in (-1.5, 1.5)))

    passes = 0
    for sd in np.array([[0.01], [0.2]]):
        for seed in range(num_seeds):
            offsets = np.random.default_rng(seed).uniform(-0.5, 0.5, (4, 2)) * (seed % 2)
            starts = np.array([[-1.5], [-1.5], [1.5], [1.5]]) + offsets
            passes += bool(jd.sample(jax.random.key(seed), Partial(logdensity, sd), starts))
    yield share("chains started in two separate modes: converged", passes, 2 * num_seeds, 0, "low")


def accuracy(name, runs, mean, sd):
    """Over converged runs and all coordinates."""
    runs = list(runs)
    cost = np.median([run.num_gradients for run in runs])
    yield share(
        f"{name}: converged, in {cost:,.0f} gradients", sum(map(bool, runs)), len(runs), 100
    )
    draws = [np.asarray(run.draws, float) for run in runs if run]
    means = max((abs((x.mean(axis=(0, 1)) - mean) / sd).max() for x in draws), default=math.nan)
    sds = max((abs(x.std(axis=(0, 1)) / sd - 1).max() for x in draws), default=math.nan)
    yield Row(f"{name}: worst mean", "", "the truth", means, " sd off", 0.2, "low")
    yield Row(f"{name}: worst sd", "", "the truth", 100 * sds, "% off", 15, "low")


def large(dim=2000):
    """Scales over four decades, and three directions that are 10 to 100 times as long."""
    scales, lengths = np.geomspace(0.01, 100, dim), np.array([10, 30, 100])
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, 3)))[0]

    def logdensity(x):
        z = x / scales
        white = z + directions @ ((1 / lengths - 1) * (z @ directions))
        return -white @ white / 2

    sd = scales * np.sqrt(1 + directions**2 @ (lengths**2 - 1))
    yield from accuracy(f"{dim:,}-D Gaussian", runs_of(logdensity, 2, dim), 0, sd)


def shapes(dim=10):
    scales = np.geomspace(0.01, 100, dim)
    targets = {
        "log-gamma(2)": (
            lambda x: jnp.sum(2 * x / scales - jnp.exp(x / scales)),
            stats.loggamma(2),
        ),
        "Student t(7)": (lambda x: -4 * jnp.sum(jnp.log1p((x / scales) ** 2 / 7)), stats.t(7)),
    }
    for name, (logdensity, law) in targets.items():
        starts = (np.random.default_rng(seed).uniform(-0.8, 0.8, (4, dim)) for seed in range(10))
        runs = (jd.sample(jax.random.key(i), logdensity, x) for i, x in enumerate(starts))
        yield from accuracy(f"{dim}-D {name}", runs, law.mean() * scales, law.std() * scales)


STUDIES = {study.__name__: study for study in (coverage, schools, modes, large, shapes)}


def rows(only=()):
    for name in only or STUDIES:
        yield from STUDIES[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"by default all of: {', '.join(STUDIES)}")
    show(rows(parser.parse_args().studies))
