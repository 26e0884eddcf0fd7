"""How often the tests reject at alpha = 0.05, and the default at 0.01, with and without a fault."""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks.faults import FAULTS, correlated
from benchmarks.harness import cost, make_draws, share, show, time_together
from benchmarks.sound_chains import SOUND, ar1
from jaxdiag._diagnostics.rhat_infinity import rhat_infinity_limit
from jaxdiag.criteria import Thorough
from jaxdiag.criteria._modern import rhat_and_ess

ALPHA, NUM_RUNS = 0.05, 400
SIZES = (1, 10, 100, 1000)
TESTS = ("Mixing", "JointMixing", "GewekeTest", "Unbiased", "RhatInfinity", "Thorough")
BASIC = rhat_and_ess()


def misses(draws, criterion=None):
    """Whether any of the further tests fails, whether R-hat or an ESS does, and the values."""
    verdict = jd.check(draws, criterion)
    found = {
        name: ((verdict.values[name] < low) | (verdict.values[name] > high)).any()
        for name, (low, high) in verdict.limits.items()
    }
    basic = found.pop("rhat") | found.pop("ess_bulk") | found.pop("ess_tail")
    return (jnp.stack(list(found.values())).any(), basic), verdict.values


@jax.jit
def default_alarms(draws, scores):
    return jnp.stack(misses(draws)[0])


@jax.jit
def alarms(draws, scores):
    """`Thorough` holds the statistics of two other criteria, which spares their sorts."""
    ((thorough, _), values), size = misses(draws, Thorough(ALPHA)), draws.shape[2]
    rejections = (
        jd.mixing_test(draws).pvalue.min() < ALPHA / size,
        values["joint_mixing"].min() < ALPHA,
        jd.geweke_test(draws).pvalue < ALPHA,
        jd.score_test(draws, scores).model_pvalue < ALPHA,
        values["rhat_infinity"].max() > rhat_infinity_limit(len(draws), ALPHA / size),
        thorough,
    )
    return jnp.stack([*rejections, *default_alarms(draws, scores)])


def keys(seed, count=NUM_RUNS):
    return jax.random.split(jax.random.key(seed), count)


def false_alarms(names, sizes, num_runs, only_default):
    """The further tests are charged with every alarm, also where R-hat or an ESS fails."""
    tests, count = ((), default_alarms) if only_default else (TESTS, alarms)
    print("| chains | components |", *(f"`{x}` |" for x in tests), "default | R-hat and ESS |")
    print("| --- " * (len(tests) + 4) + "|")
    for size in sizes:
        for seed, name in enumerate(SOUND):
            if name in names and (name != "NUTS" or size == 10):
                make = jax.jit(partial(SOUND[name], size=size))
                found = [np.asarray(count(*make(key))) for key in keys(seed + size, num_runs)]
                rates = (f"{x:.1%} |" for x in np.mean(found, axis=0))
                print(f"| {name} | {size:,} |", *rates, flush=True)


def caught(case, rejects, target):
    return share(case, int(jax.lax.map(rejects, keys(0)).sum()), NUM_RUNS, target)


def power():
    def too_wide(key):
        x = 1.04 * ar1(key, 30, 0.8)
        return jd.score_test(x, -x).model_pvalue < ALPHA

    def one_opposite(key):
        return jd.joint_test(correlated(ar1(key, 6, 0.5), [-0.5, 0.5, 0.5, 0.5])).pvalue < ALPHA

    def start_off(key):
        transient = 0.5 * jnp.exp(-jnp.arange(1000) / 60)[:, None]
        return jd.geweke_test(ar1(key, 50, 0.5) + transient).pvalue < ALPHA

    def shifted(key):
        return jd.mixing_test(ar1(key, 1, 0.5).at[0].add(0.5)).pvalue[0] < ALPHA / 1000

    yield caught("`score_test`: every sd 4% too large, 30 dimensions, AR(1) 0.8", too_wide, 90)
    yield caught("`joint_test`: one chain's correlation -0.5 for 0.5, of 6", one_opposite, 95)
    yield caught("`geweke_test`: a start 0.5 sd off for 60 draws, 50 variables", start_off, 90)
    yield caught("`Mixing`: one chain 0.5 sd off, in 1 of 1,000 components", shifted, 90)
    default = jax.jit(jd.check)
    for case, (spoil, words) in FAULTS.items():
        verdicts = (default(spoil(jax.random.normal(key, (4, 1000, 20)))) for key in keys(1))
        named = sum(not x.converged and words in " ".join(str(x).split()) for x in verdicts)
        yield share(f"the default names it, in 1 of 20: {case}", named, NUM_RUNS, 90)


def coverage():
    def covers(key):
        def step(key, x):
            return 0.9 * x + 0.19**0.5 * jax.random.normal(key, x.shape), None

        start_key, run_key = jax.random.split(key)
        run = jd.sample_until(run_key, step, jax.random.normal(start_key, (4,)))
        result = jd.summary(run)
        return jnp.abs(result.mean) <= 1.96 * result.mcse_mean

    case = "mean ± 1.96 MCSE at the stop covers the truth, AR(1) 0.9"
    return share(case, int(jax.vmap(covers)(keys(9, 1000)).sum()), 1000, 93)


def times():
    x, twice = (jnp.asarray(make_draws((4, 1000, size))) for size in (1000, 2000))
    calls = partial(jd.check, x), partial(jd.check, twice), partial(jd.check, x, BASIC)
    default, longer, basic = time_together(*calls, rounds=7)
    yield cost("the default, 4 x 1,000 x 1,000", default, "R-hat and ESS", basic, 2.5)
    yield cost("the default, twice the variables", longer, "once", default, 2.2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", nargs="*", default=list(SOUND), choices=SOUND)
    parser.add_argument("--sizes", nargs="*", default=SIZES, type=int, help="none for power alone")
    parser.add_argument("--runs", default=NUM_RUNS, type=int, help="for each rate of false alarms")
    parser.add_argument("--default", action="store_true", help="leave out the other criteria")
    arguments = parser.parse_args()
    if arguments.sizes:
        false_alarms(arguments.chains, arguments.sizes, arguments.runs, arguments.default)
    if arguments.sizes in (SIZES, []):
        show([*power(), coverage(), *times()])
