"""The user's wait: seconds from the call to trusted draws, beside NumPyro's defaults.

Each library gets a fresh process without a disk cache. NumPyro runs 4 chains of 1,000 steps after
1,000 of warm-up, and is not charged for checking them. Then the model is edited, and fitted again.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from statistics import geometric_mean

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import jaxdiag as jd
from benchmarks import posteriors
from benchmarks.harness import Row, cost, show, speedup, time_once, time_together

MODELS = (
    *("incomes in dollars", "logistic regression", "Poisson regression"),
    *("eight schools", "varying intercepts", "radon", "growth curve"),
    *("AR(5)", "ARMA(1, 1)", "GARCH(1, 1)"),
)
KEY = 0


def with_jaxdiag(model, data, **options):
    run = jd.sample(jax.random.key(KEY), jd.numpyro_model(model, *data), **options)
    if not run.converged:
        raise SystemExit(str(run))
    return run.draws


def with_numpyro(model, data):
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4)
    mcmc.run(jax.random.key(KEY), *data)
    return mcmc.get_samples()


def first_and_edited(library, name):
    model, data = posteriors.simulated()[name]
    fit = {"jaxdiag": with_jaxdiag, "numpyro": with_numpyro}[library]
    edited = numpyro.handlers.scale(model, 1.001)  # another number in its code
    return [time_once(partial(fit, own, data)) for own in (model, edited)]


def heavy_gradients():
    """The seconds of a compiled call whose gradients dominate, and a digest of its draws."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 30, 200_000)
    data = times, 3 - 2 * 0.85**times + 0.3 * rng.standard_normal(times.size)
    fit = partial(with_jaxdiag, posteriors.growth, data)
    jd.sample(jax.random.key(KEY), jd.numpyro_model(posteriors.growth, *data), max_time=0)
    start = time.perf_counter()
    draws = fit()
    return time.perf_counter() - start, [x.tobytes().hex() for x in jax.tree.leaves(draws)]


def in_fresh_process(function, *arguments, cores=None):
    command = [sys.executable, "-m", "benchmarks.wait", "--child", function, *map(str, arguments)]
    settings = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    if cores:
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        command = ["taskset", "--cpu-list", ",".join(map(str, allowed)), *command]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command[3:])} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def waits(names):
    ratios = []
    for name in names:
        ours, theirs = (in_fresh_process("wait", x, name) for x in ("jaxdiag", "numpyro"))
        ratios.append(np.divide(theirs, ours))
        yield speedup(f"{name}, first call", ours[0], "NumPyro", theirs[0], 1.5)
        yield speedup(f"{name}, after an edit", ours[1], "NumPyro", theirs[1])
    for case, own, target in zip(
        ("first call", "after an edit"), np.transpose(ratios), (3, 2), strict=False
    ):
        yield Row(
            f"geometric mean, {case}", "", "NumPyro", geometric_mean(own), "x as fast", target
        )


def metrics():
    """Once compiled, so that only what the metric costs and saves is left. It takes five keys."""

    def fit(metric):
        target = jd.numpyro_model(model, *data)
        return [jd.sample(jax.random.key(seed), target, metric=metric).draws for seed in range(5)]

    (model, data), names = posteriors.simulated()["radon"], ("diagonal", "low_rank", "dense")
    default, *others = time_together(*(partial(fit, x) for x in ("auto", *names)), rounds=1)
    best, name = min(zip(others, names, strict=True))
    yield cost("radon, 175-D, the default metric", default / 5, name, best / 5, 1.3)


def cores():
    if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        return
    (two, draws), (one, alone) = (in_fresh_process("cores", cores=n) for n in (2, 1))
    same = "the same draws" if draws == alone else "OTHER DRAWS"
    yield speedup(f"4 chains on two cores, {same}", two, "one core", one, 1.6)


def rows(only=()):
    def is_wanted(name):
        return not only or name.startswith(tuple(only))

    yield from waits(filter(is_wanted, MODELS))
    for part in (metrics, cores):
        yield from part() if is_wanted(part.__name__) else ()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="how models' names begin, or metrics, or cores")
    parser.add_argument("--child", choices=("wait", "cores"), help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        measure = {"wait": first_and_edited, "cores": heavy_gradients}[given.child]
        print(json.dumps(measure(*given.names)))
    else:
        show(rows(given.names))
