"""Reproduce Du et al. (2022): how often do convergence rules raise false alarms, or miss?

    python examples/du2022/study.py --quick    # fewer cells and replications, a few minutes
    python examples/du2022/study.py            # every cell, 1,000 replications

Each cell shows our rate and, in brackets, the published one.
"""

import argparse
import csv
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import models
import numpy as np

import jaxdiag as jd
from jaxdiag.criteria import (
    BulkEss,
    GewekeTest,
    JointMixing,
    Mixing,
    Rhat,
    RhatInfinity,
    TailEss,
    Thorough,
    du_2022,
)

RULES = du_2022() | {
    "rhat_ess": Rhat() & BulkEss() & TailEss(),
    "mixing_ess": Mixing() & BulkEss(),
    "geweke_test": GewekeTest(),
    "joint_test": JointMixing(),
    "rhat_infinity": RhatInfinity(),
    "thorough": Thorough(),
}
CONVERGED_DRAWS, FACTOR_DRAWS = (100, 500, 1000), (250, 500, 1500)
BATCH, WIDTHS = 20, (20, 65, 102, 230)
FULL = {
    "regression": (5, 10, 50, 80, 90, 100),
    "multivariate_normal": (5, 10, 12, 20),
    "positive": (50, 200),
    "free": (50, 200),
}
QUICK = FULL | {"regression": (5, 10, 50), "multivariate_normal": (5,)}


@partial(jax.jit, static_argnums=0)
def passes(rules, batch, n):
    """Which rules call the first n draws converged, for a batch of replications."""

    def verdicts(draws):
        return jnp.stack([jd.check(draws, RULES[rule], num_draws=n).converged for rule in rules])

    return jax.vmap(verdicts)(batch)


def padded(draws):
    """Constant variables are not judged, so padding lets models share a compiled program."""
    width = next(size for size in WIDTHS if size >= draws.shape[-1])
    return jnp.pad(draws, [(0, 0)] * 3 + [(0, width - draws.shape[-1])])


def errors(rules, model, size, keys):
    """For each length of chain and each rule, whether each replication got the wrong verdict."""
    if model in ("positive", "free"):
        longest = max(FACTOR_DRAWS)
        run = jax.vmap(
            lambda key: models.factor_model(key, size, 2 * longest, model == "positive")
        )(keys)
        return {n: passes(rules, run[:, :, n : n + longest], n) for n in FACTOR_DRAWS}
    draws = jax.vmap(lambda key: getattr(models, model)(key, size, max(CONVERGED_DRAWS)))(keys)
    return {n: ~passes(rules, padded(draws), n) for n in CONVERGED_DRAWS}


def error_rates(cells, replications, rules=tuple(RULES)):
    """The rate for each rule, by model, size and draws."""
    rates, settings = {}, [(model, size) for model, sizes in cells.items() for size in sizes]
    for index, (model, size) in enumerate(settings):
        keys = jax.random.split(jax.random.key(index), (-(-replications // BATCH), BATCH))
        batches = []
        for done, batch in enumerate(keys, 1):
            batches.append(jax.device_get(errors(rules, model, size, batch)))
            status = f"{index + 1} of {len(settings)}: {model} {size}, {done * BATCH} replications"
            print(f"\r{status:<70}", end="", file=sys.stderr, flush=True)
        for n in batches[0]:
            wrong = np.concatenate([batch[n] for batch in batches])[:replications]
            rates[model, size, n] = dict(zip(rules, wrong.mean(axis=0), strict=True))
    print(file=sys.stderr)
    return rates


def published():
    lines = Path(__file__).with_name("published.csv").read_text().splitlines()[1:]
    return {
        (row["model"], int(row["size"]), int(row["draws"])): {
            rule: float(row[rule]) for rule in du_2022() if row[rule]
        }
        for row in csv.DictReader(lines)
    }


def report(rates):
    theirs = published()
    for title, size_name, names in (
        ("False alarms on converged chains", "p", ("regression", "multivariate_normal")),
        ("Misses on the unidentified factor model", "N", ("positive", "free")),
    ):
        cells = [cell for cell in rates if cell[0] in names]
        if not cells:
            continue
        header = ["model", size_name, "draws", *rates[cells[0]]]
        print(f"\n{title}\n\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
        for cell in cells:
            shown = (
                f"{rate:.3f}" + (f" ({theirs[cell][rule]:.3f})" if rule in theirs[cell] else "")
                for rule, rate in rates[cell].items()
            )
            print(f"| {' | '.join([*map(str, cell), *shown])} |")
        pairs = [(c, r) for c in cells for r in theirs[c] if r in rates[c]]
        if pairs:
            gap, cell, rule = max((abs(rates[c][r] - theirs[c][r]), c, r) for c, r in pairs)
            print(f"\nLargest gap to a published rate: {gap:.3f}, for {rule} at {cell}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer cells, 200 replications")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--replications", type=int)
    options = parser.parse_args()
    cells, replications = (QUICK, 200) if options.quick else (FULL, 1000)
    report(error_rates(cells, options.replications or replications, tuple(options.rules)))
