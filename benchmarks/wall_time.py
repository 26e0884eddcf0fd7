"""Wall time of a fresh process, from its imports to a summary, beside NumPyro's defaults.

NumPyro runs 4 chains of 1,000 steps after 1,000 of warm-up, and ArviZ summarises them. The second
data set has the same shapes, and follows in the same process.
"""

import argparse
import os
import subprocess
import sys

from benchmarks import posteriors
from benchmarks.harness import show, speedup

BADLY_SCALED = ("kilpisjarvi", "kidiq", "incomes")
OURS = """
import jaxdiag as jd
def fit(data):
    return str(jd.summary(jd.sample(jax.random.key(0), jd.numpyro_model(model, *data))))
"""
THEIRS = """
import arviz
from numpyro.infer import MCMC, NUTS
def fit(data):
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4)
    mcmc.run(jax.random.key(0), *data)
    return str(arviz.summary(arviz.from_numpyro(mcmc)))
"""
SCRIPT = """
import time
start = time.perf_counter()
import jax
from benchmarks import posteriors
model, data = (posteriors.published() or posteriors.simulated())[{name!r}]
{fit}
fit(data)
print(time.perf_counter() - start)
if {again}:
    start = time.perf_counter()
    fit([x * 1.01 if x.dtype.kind == "f" else x for x in data])
    print(time.perf_counter() - start)
"""


def seconds(name, fit, again):
    command = [sys.executable, "-c", SCRIPT.format(name=name, fit=fit, again=again)]
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return list(map(float, done.stdout.split()))


def rows(only=()):
    for name in posteriors.published() or ["incomes in dollars", "AR(5)"]:
        if only and not name.startswith(tuple(only)):
            continue
        again = name.startswith(("eight_schools", "AR"))
        ours, theirs = (seconds(name, fit, again) for fit in (OURS, THEIRS))
        target = 3 if name.startswith(BADLY_SCALED) else 1
        yield speedup(f"`sample`, {name}, fresh process", ours[0], "NumPyro", theirs[0], target)
        if again:
            yield speedup(f"`sample`, {name}, second data set", ours[1], "NumPyro", theirs[1], 5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="how the names of the posteriors begin")
    show(rows(parser.parse_args().names))
