"""`jaxdiag check` as a whole process, against ArviZ and against itself.

ArviZ 1 has no `from_cmdstan`. If that is the one installed, set ARVIZ_PYTHON to an interpreter
that has ArviZ 0.x.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.harness import Row, cost, make_draws, seconds, show, speedup

BERNOULLI = Path(__file__).resolve().parents[2] / "shared/files/stan_csv/bernoulli"
CHECK = [sys.executable, "-m", "jaxdiag", "check", "--format", "csv"]
ARVIZ = [
    os.environ.get("ARVIZ_PYTHON", sys.executable),
    "-c",
    "import sys, arviz; print(arviz.summary(arviz.from_cmdstan(sys.argv[1:])).to_csv())",
]
STAN_HEADER = """\
# stan_version_major = 2
# model = benchmark_model
# method = sample (Default)
#   sample
#     num_samples = {num_draws}
#     num_warmup = 1000 (Default)
#     save_warmup = 0 (Default)
#     thin = 1 (Default)
#     max_depth = 10 (Default)
{names}
# Adaptation terminated
"""


class Usage(NamedTuple):
    seconds: float
    memory: float  # the peak of what the process itself allocated, in bytes; 0 outside Linux


def run(command, files, folder):
    """Bytecode is cached, as after any installation."""
    dropped = ("PYTHONDONTWRITEBYTECODE", "PYTHONUNBUFFERED", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in dropped}
    environment.setdefault("PYTHONPYCACHEPREFIX", str(folder / "bytecode"))
    with tempfile.TemporaryFile() as output:
        start, peak = time.perf_counter(), 0
        process = subprocess.Popen(
            [*command, *files], stdout=output, stderr=subprocess.DEVNULL, env=environment
        )
        while process.poll() is None:
            peak = max(peak, own_memory(process.pid))
            time.sleep(0.01)
        elapsed = time.perf_counter() - start
        if process.returncode not in (0, 1) or not os.fstat(output.fileno()).st_size:
            raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(elapsed, peak)


def own_memory(pid):
    with contextlib.suppress(OSError):
        if found := re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return 1024 * int(found[1])
    return 0


def typical(jobs, folder, rounds):
    """The median usage of each `(command, files)`. They take turns."""
    usages = [[run(*job, folder) for job in jobs] for _ in range(rounds)]
    return [Usage(*map(median, zip(*own, strict=True))) for own in zip(*usages, strict=True)]


def stan_files(folder, num_draws, num_variables):
    draws = make_draws((4, num_draws, num_variables + 2))
    fixed = {"accept_stat": 0.9, "stepsize": 0.3, "treedepth": 3, "n_leapfrog": 7, "divergent": 0}
    names = [f"{name}__" for name in ("lp", *fixed, "energy")]
    names += [f"theta.{index + 1}" for index in range(num_variables)]
    paths = [folder / f"{num_draws}x{num_variables}_{chain}.csv" for chain in range(4)]
    for path, chain in zip(paths, draws, strict=True):
        first, *rest = chain.T.astype(float, order="C").round(5)
        columns = [first, *(np.full(num_draws, value) for value in fixed.values()), *rest]
        with path.open("wb") as file:
            file.write(STAN_HEADER.format(num_draws=num_draws, names=",".join(names)).encode())
            csv.write_csv(pa.table(columns, names), file, csv.WriteOptions(include_header=False))
    return paths


def against_arviz(case, files, folder, target, rounds):
    try:
        ours, peer = typical([(CHECK, files), (ARVIZ, files)], folder, rounds)
    except subprocess.CalledProcessError as error:
        if error.cmd is not ARVIZ:
            raise
        print(f"Skipped '{case}': ArviZ failed. Set ARVIZ_PYTHON to one with 0.x.", file=sys.stderr)
        return
    yield speedup(case, ours.seconds, "ArviZ", peer.seconds, target)


def small(folder):
    files = sorted(BERNOULLI.glob("*.csv"))
    case = f"`jaxdiag check`, {'bernoulli' if files else 'Stan'} files of 4 x 1,000 x 1"
    files = files or stan_files(folder, 1000, 1)
    with contextlib.suppress(subprocess.CalledProcessError):  # fills the caches of bytecode
        typical([(CHECK, files), (ARVIZ, files)], folder, 1)
    yield from against_arviz(case, files, folder, 1.5, rounds=5)


def wide(folder):
    case = "`jaxdiag check`, Stan files of 4 x 1,000 x 5,000"
    yield from against_arviz(case, stan_files(folder, 1000, 5000), folder, 5, rounds=1)


def more_rows(folder):
    jobs = [(CHECK, stan_files(folder, num_draws, 500)) for num_draws in (1000, 10_000)]
    short, long = typical(jobs, folder, 1)
    case, base = "`jaxdiag check`, Stan files of 4 x 10,000 x 500", "a tenth of the rows"
    yield cost(case, long.seconds, base, short.seconds, 12)
    if short.memory:
        sizes = [f"{usage.memory / 1e6:,.0f} MB" for usage in (long, short)]
        ratio = long.memory / short.memory
        yield Row(case, sizes[0], f"{base} {sizes[1]}", ratio, "x the memory", 12, "low")


def larger_than_memory(folder):
    path, num_variables, width = folder / "large.npy", 1_000_000, 10_000
    draws = np.lib.format.open_memmap(path, "w+", np.float32, (4, 250, num_variables))
    draws.reshape(4, 250, -1, width)[:] = make_draws((4, 250, width))[:, :, None]
    del draws
    usage = run(CHECK, [path], folder)
    if usage.memory:
        case = "`jaxdiag check`, a .npy of 4 x 250 x 1,000,000 (4 GB)"
        yield Row(case, seconds(usage.seconds), "", usage.memory / 1e9, " GB of memory", 1.5, "low")


def rows():
    with tempfile.TemporaryDirectory() as folder:
        for case in (small, wide, more_rows, larger_than_memory):
            yield from case(Path(folder))


if __name__ == "__main__":
    show(rows())
