"""The speed of `sample_many` and `calibrate`, and how often `calibrate` is wrong.

Each timing has a fresh process, and includes compiling. A loop is timed on its first fits, and
scaled up from its last ones. NumPyro runs 4 chains of 1,000 + 1,000 steps, as in benchmarks.wait.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample
from numpyro.infer import MCMC, NUTS

import jaxdiag as jd
from benchmarks import posteriors
from benchmarks.harness import Row, share, show, speedup, time_once
from jaxdiag.samplers._calibration.uniformity import dependence_pvalues

X = np.random.default_rng(0).normal(size=(50, 4))


def regression(x, y):
    beta, sigma = sample("beta", dist.Normal().expand([4])), sample("sigma", dist.LogNormal(0, 0.5))
    sample("y", dist.Normal(x @ beta, sigma), obs=y)


def data_sets(count):
    rng = np.random.default_rng(1)
    return [
        X @ rng.normal(size=4) + rng.lognormal(0, 0.5) * rng.normal(size=50) for _ in range(count)
    ]


def looped(fit, count, num_timed):
    times = [time_once(partial(fit, i, y)) for i, y in enumerate(data_sets(num_timed))]
    return times[0] + (count - 1) * np.mean(times[1:])


def with_numpyro(count, is_reused):
    def new():
        options = {"num_chains": 4, "progress_bar": False, "jit_model_args": is_reused}
        return MCMC(NUTS(regression), num_warmup=1000, num_samples=1000, **options)

    def fit(seed, y):
        mcmc = shared if is_reused else new()
        mcmc.run(jax.random.key(seed), X, y)
        return mcmc.get_samples()

    shared = new()
    return looped(fit, count, 4)


def timed(name, count):
    """The seconds, and the process's peak memory in MB."""
    start = time.perf_counter()
    if name == "sample_many":
        assert (
            jd.sample_many(
                0, [jd.numpyro_model(regression, X, y) for y in data_sets(count)]
            ).converged.mean()
            > 0.95
        )
    elif name == "calibrate":
        print(
            jd.calibrate(0, jd.numpyro_model(regression, X, np.zeros(50)), count), file=sys.stderr
        )
    seconds = time.perf_counter() - start
    if name == "sample":
        seconds = looped(
            lambda seed, y: jd.sample(seed, jd.numpyro_model(regression, X, y)), count, 25
        )
    elif name.startswith("NumPyro"):
        seconds = with_numpyro(count, name.endswith("reused"))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_fresh_process(name, count):
    command = [sys.executable, "-m", "benchmarks.calibration", "--child", name, str(count)]
    return json.loads(subprocess.check_output(command))


def speed(num_seeds):
    (ours, _), (loop, _) = (in_fresh_process(name, 200) for name in ("sample_many", "sample"))
    yield speedup("`sample_many`, 200 regressions", ours, "a loop over `sample`", loop, 1.6)
    (ours, memory), (_, less) = (in_fresh_process("calibrate", count) for count in (1000, 200))
    for peer in "NumPyro", "NumPyro, one MCMC reused":
        yield speedup("`calibrate`, 1,000 fits", ours, peer, in_fresh_process(peer, 1000)[0], 20)
    yield Row(
        "its peak memory", f"{memory:,.0f} MB", f"200 fits {less:,.0f} MB", memory / less, "x"
    )


def faulty(y, scale=1.0, shift=0.0, jacobian=1.0, weight=1.0):
    """With the defaults it is right. The faults are data, so that all share one program."""
    mu = sample("mu", dist.Normal(shift, 1))
    log_rate = sample("log_rate", dist.ImproperUniform(dist.constraints.real, (), ()))
    factor("prior", dist.Gamma(3, 3).log_prob(jnp.exp(log_rate)) + jacobian * log_rate)
    means = jnp.array([mu, jnp.exp(log_rate)])
    sample("y", dist.Normal(means, scale / weight), obs=y)


FAULTS = {
    "none": (0.5, {}),
    "a likelihood 1.5 times too wide": (0.5, {"scale": 0.75}),
    "a prior half an sd off, with weak data": (5.0, {"shift": 0.5}),
    "a missing Jacobian": (2.0, {"jacobian": 0.0}),
    "a fit that ignores the data": (0.5, {"weight": 1e-6}),
}


def simulate(noise, fault, key):
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    mu, rate = rng.normal(), rng.gamma(3, 1 / 3)
    options = {"scale": noise, "shift": 0.0, "jacobian": 1.0, "weight": 1.0} | fault
    y = rng.normal([mu, rate], noise)
    return {"mu": mu, "log_rate": np.log(rate)}, jd.numpyro_model(faulty, y, **options)


def power(num_seeds):
    for name, case in FAULTS.items():
        results = (
            jd.calibrate(x, None, simulate=partial(simulate, *case)) for x in range(num_seeds)
        )
        limit = (5, "low") if name == "none" else (90,)
        yield share(
            f"not calibrated, fault: {name}", sum(not x for x in results), num_seeds, *limit
        )


def exact(num_seeds):
    """The same tests on independent draws from exact normal posteriors, which cost no fit."""

    def fails(noise, fault):
        scale = fault.get("scale", noise) / fault.get("weight", 1)
        mu, variance = rng.normal(size=(200, 1, 2)), 1 / (1 + scale**-2)
        y = rng.normal(mu, noise)
        mean = variance * (fault.get("shift", 0) + y / scale**2)
        draws = rng.normal(mean, variance**0.5, (200, 99, 2))
        ranks = (draws < mu).sum(axis=1)
        likelihood = (((y - draws) ** 2).sum(axis=2) > ((y - mu) ** 2).sum(axis=2)).sum(axis=1)
        pvalues, stop = dependence_pvalues(ranks, y[:, 0]), np.zeros(200, int)
        return not jd.Calibration(ranks, mu[:, 0], stop, likelihood, "", pvalues, 0.05, 0)

    rng = np.random.default_rng(0)
    for name, case in FAULTS.items():
        if "jacobian" not in case[1]:
            count, limit = (
                sum(fails(*case) for _ in range(1000)),
                (5, "low") if name == "none" else (90,),
            )
            yield share(f"exact draws, not calibrated, fault: {name}", count, 1000, *limit)


def schools(num_seeds):
    target = jd.numpyro_model(posteriors.centred_schools, posteriors.EFFECT, posteriors.ERROR)
    results = [jd.calibrate(seed, target) for seed in range(num_seeds)]
    yield share(
        "centred eight schools: not calibrated", sum(not x for x in results), num_seeds, 5, "low"
    )
    yield share(
        "its fits that did not converge", sum(x.num_unconverged for x in results), 200 * num_seeds
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, power, exact, schools)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(parts)}")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(timed(given.child[0], int(given.child[1]))))
    else:
        show(row for name in given.parts or parts for row in parts[name](given.seeds))
