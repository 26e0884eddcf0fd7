"""What the default criterion costs on sound runs of `sample`, beyond R-hat and ESS alone."""

import argparse

import jax
import numpy as np

import jaxdiag as jd
from benchmarks import posteriors
from benchmarks.harness import Row, share, show
from jaxdiag.criteria._modern import rhat_and_ess

BASIC = rhat_and_ess()
LENGTH = 1000


def targets():
    simulated = posteriors.simulated()
    names = "incomes in dollars", "Poisson regression", "varying intercepts"
    schools = posteriors.non_centred_schools, (posteriors.EFFECT, posteriors.ERROR)
    models = {"eight schools": schools} | {name: simulated[name] for name in names}
    return {name: jd.numpyro_model(model, *data) for name, (model, data) in models.items()}


def rows(num_seeds=100):
    keys = [jax.random.key(seed) for seed in range(num_seeds)]
    for name, target in targets().items():
        default, basic = (
            np.array([jd.sample(key, target, criterion=rule).num_gradients for key in keys])
            for rule in (None, BASIC)
        )
        ours, theirs = f"{np.median(default):,.0f}", f"R-hat and ESS {np.median(basic):,.0f}"
        more = 100 * (np.median(default) / np.median(basic) - 1)
        yield Row(f"{name}: median gradients", ours, theirs, more, "% more", 10, "low")
        yield share(f"{name}: runs that took longer", np.sum(default > basic), num_seeds)
        fixed = {"criterion": BASIC, "min_steps": LENGTH, "max_steps": LENGTH}
        runs = (jd.sample(key, target, **fixed) for key in keys)
        alarms = [not jd.check(run.draws).converged for run in runs if run]
        case = f"{name}: false alarms at {LENGTH:,} draws, where R-hat and ESS pass"
        yield share(case, sum(alarms), len(alarms), 2, "low")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    show(rows(parser.parse_args().seeds))
