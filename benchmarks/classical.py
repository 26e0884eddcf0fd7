"""The classical diagnostics beside R's coda, where `Rscript` has it."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial

import jax.numpy as jnp

import jaxdiag as jd
from benchmarks.harness import make_draws, show, speedup, time_together

CASES = {
    jd.geweke: ("geweke.diag(x)", 50),
    jd.heidelberger_welch: ("heidel.diag(x)", 50),
    jd.raftery_lewis: ("raftery.diag(x)", 10),
    jd.psrf: ("gelman.diag(x, autoburnin = FALSE, multivariate = FALSE)", 10),
}
SCRIPT = """
library(coda)
values <- array(readBin(commandArgs(TRUE)[1], "double", 2e6, size = 4), c(100, 5000, 4))
x <- mcmc.list(lapply(1:4, function(chain) mcmc(t(values[, , chain]))))
cat(median(replicate(3, system.time({call})[["elapsed"]])))
"""


def has_coda():
    probe = ["Rscript", "-e", "library(coda)"]
    return shutil.which("Rscript") and subprocess.run(probe, capture_output=True).returncode == 0


def rows():
    if not has_coda():
        print(
            "Skipping coda: install R and its package coda (Debian: r-cran-coda).", file=sys.stderr
        )
        return
    draws = make_draws((4, 5000, 100))
    with tempfile.NamedTemporaryFile() as file:
        draws.tofile(file.name)
        for ours, (call, target) in CASES.items():
            script = "; ".join(SCRIPT.format(call=call).strip().splitlines())
            peer = float(subprocess.check_output(["Rscript", "-e", script, file.name]))
            (mine,) = time_together(partial(ours, jnp.asarray(draws)), rounds=9)
            yield speedup(f"`{ours.__name__}`, 4 x 5,000 x 100", mine, "coda", peer, target)


if __name__ == "__main__":
    show(rows())
