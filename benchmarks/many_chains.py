"""What a trusted answer costs an accelerator: the gradients that follow one another.

Our runs stop by themselves, and every gradient counts. A step of NUTS costs its longest tree.
BlackJAX's ChEES and MEADS get the same 1,024 starts, and are stopped with the truth in hand: at the
first step where the last half of their draws is as accurate as our run. The error is the mean
square error of the means and the variances, in units of that of one independent draw.
"""

import argparse
import math
import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from statistics import geometric_mean, median
from typing import NamedTuple
from unittest import mock

import blackjax
import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, potential_energy

import jaxdiag as jd
from benchmarks import ensembles
from benchmarks.harness import Row, share, show
from jaxdiag.samplers._methods.adaptation import NutsWarmup

NUM_CHAINS = 1024
MOST_RATIO = 3  # a peer that needs more than so many times our gradients is charged that


class Moments(NamedTuple):
    """Of each component: the mean, the variance, and the variance of a squared deviation."""

    mean: np.ndarray
    variance: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, draws):
        squares = (draws - draws.mean(axis=(0, 1))) ** 2
        return cls(draws.mean(axis=(0, 1)), squares.mean(axis=(0, 1)), squares.var(axis=(0, 1)))

    def error(self, first, second):
        """From the mean offsets from the true mean, and their mean squares."""
        return np.mean([first**2 / self.variance, (second - self.variance) ** 2 / self.spread])


class Problem(NamedTuple):
    """`sample(key, num_chains)` is ours. Peers get a flat `logdensity` and its `draw`."""

    sample: Callable
    logdensity: Callable
    draw: Callable
    dim: int
    truth: Moments
    doubts: tuple = (0, 0)  # the standard errors of the true means and sds


def columns(draws, num_leading=2):
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(draws)]
    return np.concatenate([x.reshape(*x.shape[:num_leading], -1) for x in leaves], axis=-1)


@cache
def problem(name):
    if name in ensembles.EXACT:
        logdensity, exact = ensembles.EXACT[name]
        truth = Moments(*exact)
        dim = len(truth.mean)

        def sample(key, num_chains):
            return jd.sample(key, logdensity, ensembles.starts(key, num_chains, dim))

        return Problem(sample, logdensity, lambda x: x, dim, truth)
    model, data = ensembles.models()[name]
    target = jd.numpyro_model(model, *data)
    # No answer is exact here, so a long run of NUTS stands in.
    long = jd.sample(10**6, target, min_steps=20_000, capacity=20_000, allow_divergences=True,
                     target_acceptance_rate=0.9)  # fmt: skip
    like = jax.tree.map(lambda x: x[0], long.state.kernel_state.position)
    flat, unravel = ravel_pytree(like)
    return Problem(
        lambda key, num_chains: jd.sample(key, target, num_chains=num_chains),
        lambda x: -potential_energy(model, jax.device_put(data), {}, unravel(x)),
        lambda x: ravel_pytree(constrain_fn(model, jax.device_put(data), {}, unravel(x)))[0],
        flat.size,
        Moments.of(columns(long.draws)),
        tuple(columns(mcse(long), 0) for mcse in (jd.mcse_mean, jd.mcse_sd)),
    )


def error_of(run, truth):
    offsets = columns(run.draws) - truth.mean
    return truth.error(offsets.mean(axis=(0, 1)), (offsets**2).mean(axis=(0, 1)))


def nuts(case, seed):
    """Its sequential gradients and its error. The sum over the chains is known for all phases."""
    update, waited = NutsWarmup.update, []

    def counting(self, adaptation, params, state, stats):
        waited.append(stats["num_integration_steps"])
        return update(self, adaptation, params, state, stats)

    with mock.patch.object(NutsWarmup, "update", counting):
        run = case.sample(seed, 4)
    lengths = np.hstack([np.transpose(waited), run.stats["num_integration_steps"]])
    cost = int(run.num_gradients) * lengths.max(axis=0).sum() / lengths.sum()
    return cost if run.converged else math.inf, error_of(run, case.truth)


def peer(case, name):
    """A function of a seed, an error and a budget, which gives the gradients to reach that.

    They are negative if it was stopped short of that error.
    """

    def note(state, info, adaptation):
        offsets = jax.vmap(case.draw)(state.position) - case.truth.mean
        cost = info.num_integration_steps[0] if name == "ChEES" else 1
        return cost, offsets.mean(axis=0), (offsets**2).mean(axis=0)

    @partial(jax.jit, static_argnums=2)
    def steps(key, starts, num_steps):
        shared = {"adaptation_info_fn": note}
        if name == "MEADS":
            warmup = blackjax.meads_adaptation(case.logdensity, NUM_CHAINS, **shared)
            return warmup.run(key, starts, num_steps)[1]
        shared |= {"mass_matrix_estimation": "diagonal", "mass_matrix_window_fraction": 0.1}
        warmup = blackjax.chees_adaptation(
            case.logdensity, NUM_CHAINS, **shared, max_leapfrog_steps=100
        )
        info = warmup.run(key, starts, 0.1, optax.adam(0.1), num_steps)[1]
        return info._wrapped_info

    def needed(seed, error, budget):
        rng = np.random.default_rng(seed)
        starts = rng.uniform(-2, 2, (NUM_CHAINS, case.dim)).astype("f4")
        for num_steps in (1000, 3000) if name == "MEADS" else (50, 100, 200, 400):
            costs, *moments = map(np.asarray, steps(jax.random.key(seed), starts, num_steps))
            for end, spent in enumerate(costs.cumsum(), 1):
                if spent > budget:
                    return -budget
                if case.truth.error(*(x[end // 2 : end].mean(axis=0) for x in moments)) <= error:
                    return spent
        return -spent

    return needed


def costs(names, num_seeds):
    ratios = {"NUTS": [], "ChEES": [], "MEADS": []}
    for name in (x for x in names if x not in ensembles.TRAPS):
        case, seeds = problem(name), range(num_seeds)
        runs = [case.sample(seed, NUM_CHAINS) for seed in seeds]
        ours = median(int(x.state.num_gradients.max()) if x else math.inf for x in runs)
        error = median(error_of(run, case.truth) for run in runs)
        cost, its_error = map(median, zip(*(nuts(case, seed) for seed in seeds), strict=True))
        found = {"NUTS": (cost, f", error {its_error:.1e}")}
        for other in ("ChEES", "MEADS"):
            needed, budget = peer(case, other), MOST_RATIO * ours
            cost = sorted((needed(seed, error, budget) for seed in seeds), key=abs)[num_seeds // 2]
            found[other] = abs(cost), " or more" * bool(cost < 0)
        for other, (cost, remark) in found.items():
            ratios[other].append(cost / ours)
            own = f"{ours:,.0f}, error {error:.1e}"
            yield Row(name, own, f"{other} {cost:,.0f}{remark}", cost / ours, "x fewer")
    for (other, own), target in zip(ratios.items(), (5, 1, 1), strict=True):
        yield Row("geometric mean", "", other, geometric_mean(own), "x fewer", target)


def coverage(names, num_seeds):
    """The error of a model's reference is added to ours."""
    for name in (x for x in names if x not in ensembles.TRAPS):
        case, covered, scores = problem(name), [], []
        count = num_seeds * (5 if name in ensembles.EXACT else 1)  # these have few free directions
        for run in filter(None, (case.sample(seed, NUM_CHAINS) for seed in range(count))):
            offsets = columns(run.draws) - case.truth.mean
            error = np.hypot(columns(jd.mcse_mean(run), 0), case.doubts[0])
            covered += list(abs(offsets.mean(axis=(0, 1))) < 1.96 * error)
            misfit = offsets.std(axis=(0, 1)) - case.truth.variance**0.5
            scores += list((misfit / np.hypot(columns(jd.mcse_sd(run), 0), case.doubts[1])) ** 2)
        yield share(f"{name}: 95% intervals that cover", sum(covered), len(covered), 92)
        passed = f"{len(covered) // len(case.truth.mean)} of {count} pass"
        case = f"{name}: error of the sds"
        yield Row(case, passed, "`mcse_sd`", np.mean(scores) ** 0.5, "x", 1.25, "low")


def traps(names, num_seeds, num_chains=256):
    """Fewer chains give the tests less power, so this is the harder case, and the quicker."""
    for name in filter(ensembles.TRAPS.__contains__, names):
        logdensity, starts = ensembles.TRAPS[name]
        runs = (jd.sample(seed, logdensity, starts(seed, num_chains)) for seed in range(num_seeds))
        yield share(f"{name}: passes", sum(map(bool, runs)), num_seeds, 0, "low")


def false_alarms(names, num_seeds):
    for size, length in (1, 1), (10, 1), (10, 8), (100, 1), (2500, 1):
        rng, count = np.random.default_rng(0), min(num_seeds * 20, num_seeds * 8000 // size)
        draws = (rng.standard_normal((NUM_CHAINS, length, size), "f4") for _ in range(count))
        failed = sum(not jd.check(x, jd.criteria.NestedRhat(16)) for x in draws)
        yield share(f"`NestedRhat`, {length} x {size:,}: false alarms", failed, count, 3, "low")


def memory(names, num_seeds):
    code = """import resource, jaxdiag as jd
from benchmarks.ensembles import starts
def peak(n):
    assert jd.sample(0, lambda x: -x @ x / 2, starts(0, n, {1}))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
base = peak(128)
print((peak({0}) - base) * 1024 / (({0} - 128) * {1}))"""
    for shape in (1024, 50), (10_240, 50), (1024, 500):
        size = float(subprocess.check_output([sys.executable, "-c", code.format(*shape)]))
        case = "peak memory, {:,} chains x {} variables".format(*shape)
        yield Row(case, "", "", size, " bytes for each")


PARTS = {costs: 3, coverage: 10, traps: 50, false_alarms: 50, memory: 1}

if __name__ == "__main__":
    by_name = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(by_name)}")
    parser.add_argument("--targets", nargs="+", default=[""], help="how their names begin")
    parser.add_argument("--seeds", type=int)
    given = parser.parse_args()
    known = [*ensembles.EXACT, *ensembles.models(), *ensembles.TRAPS]
    chosen = [name for name in known if name.startswith(tuple(given.targets))]
    parts = [by_name[name] for name in given.parts or by_name]
    show(row for part in parts for row in part(chosen, given.seeds or PARTS[part]))
