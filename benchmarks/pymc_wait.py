"""The wait for a first fit of a PyMC model, beside `pm.sample` and nutpie at their defaults.

Each fit gets a fresh process, and is timed once the libraries are imported and the model is built.
The peers run 4 chains and are not charged for checking them. JAX has no disk cache. PyTensor keeps
its own, which flatters the peers from the second time on, unless `--cold` is given.
"""

import argparse
import importlib
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pymc as pm

import jaxdiag as jd
from benchmarks.harness import Row, show, speedup
from benchmarks.pymc_models import MODELS, largest_disagreement

SEED = 0


def with_jaxdiag(model):
    run = jd.sample(SEED, jd.pymc_model(model))
    if not run.converged:
        raise SystemExit(str(run))
    return run.draws


def with_pymc(model):
    options = {"progressbar": False, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
    cores = min(4, os.cpu_count())  # it would take half of them
    return pm.sample(chains=4, cores=cores, random_seed=SEED, model=model, **options)["posterior"]


def with_nutpie(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(compiled, chains=4, seed=SEED, progress_bar=False)["posterior"]


# Each with the module that it would import on its way.
LIBRARIES = {
    "jaxdiag": (with_jaxdiag, "blackjax"),
    "pm.sample": (with_pymc, "arviz"),
    "nutpie": (with_nutpie, "nutpie"),
}


def first_call(library, name, path):
    (fit, module), model = LIBRARIES[library], MODELS[name]()
    importlib.import_module(module)
    start = time.perf_counter()
    draws = fit(model)
    seconds = time.perf_counter() - start
    np.savez(path, _seconds=seconds, **{x.name: np.asarray(draws[x.name]) for x in model.free_RVs})


def in_fresh_process(library, name, is_cold):
    """The seconds, and the draws of the latent variables."""
    settings = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        if is_cold:
            settings |= {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        path = Path(folder, "draws.npz")
        command = [sys.executable, "-m", "benchmarks.pymc_wait", "--child", library, name, path]
        done = subprocess.run(command, env=settings, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{library} failed on {name}:\n{done.stderr}")
        with np.load(path) as stored:
            draws = dict(stored)
    return float(draws.pop("_seconds")), draws


def rows(only=(), is_cold=False):
    peers = ["pm.sample", *["nutpie"] * bool(importlib.util.find_spec("nutpie"))]
    ratios = {peer: [] for peer in peers}
    for name in (x for x in MODELS if not only or x.startswith(tuple(only))):
        ours, draws = in_fresh_process("jaxdiag", name, is_cold)
        for peer in peers:
            theirs, other = in_fresh_process(peer, name, is_cold)
            ratios[peer].append(theirs / ours)
            case = f"{name}, moments within {largest_disagreement(draws, other):.1f} errors"
            yield speedup(case, ours, peer, theirs, 1)
    for peer, own in ratios.items():
        yield Row("geometric mean, first call", "", peer, geometric_mean(own), "x as fast", 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"how names begin, of {', '.join(MODELS)}")
    parser.add_argument("--cold", action="store_true", help="empty caches of C and Numba code")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        first_call(*given.child)
    else:
        show(rows(given.names, given.cold))
