"""How time and memory grow with the draws."""

import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks.harness import Row, cost, make_draws, seconds, show, time_together

MILLION = (4, 250, 1_000_000)


def growth(case, small, large, target):
    calls = (partial(jd.check, jnp.asarray(make_draws(shape))) for shape in (large, small))
    after, before = time_together(*calls)
    return cost(
        f"`check`, ten times the {case}",
        after,
        " x ".join(f"{n:,}" for n in small) + ":",
        before,
        target,
    )


def working_memory():
    draws = jax.ShapeDtypeStruct((4, 1000, 100_000), "f4")
    memory = jax.jit(jd.summary).lower(draws).compile().memory_analysis()
    used, given = (
        memory.temp_size_in_bytes + memory.output_size_in_bytes,
        memory.argument_size_in_bytes,
    )
    case = "`summary`, working memory for 4 x 1,000 x 100,000"
    return Row(
        case, f"{used / 1e6:.0f} MB", f"input {given / 1e6:,.0f} MB", used / given, "", 0.25, "low"
    )


def summarise_file(path):
    """Print the seconds taken and the peak of the process's own memory, without mapped pages."""
    peak = 0

    def watch():
        nonlocal peak
        while True:
            status = Path("/proc/self/status").read_text()
            peak = max(peak, 1024 * int(status.split("RssAnon:")[1].split()[0]))
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    jax.block_until_ready(jd.summary(np.load(path, mmap_mode="r")))
    print(time.perf_counter() - start, peak)


def memmap():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.npy"
        stored, part = (
            np.lib.format.open_memmap(path, "w+", "f4", MILLION),
            make_draws((4, 250, 10_000)),
        )
        for chain in range(MILLION[0]):
            stored[chain] = np.tile(part[chain], 100)
        stored.flush()
        output = subprocess.check_output([sys.executable, "-m", "benchmarks.scale", path])
    elapsed, peak = map(float, output.split())
    case = "`summary`, own memory for a memmap of 4 x 250 x 1,000,000"
    return Row(case, seconds(elapsed), "file 4 GB", peak / 1e9, " GB", 1.5, "low")


def rows():
    yield growth("variables", (4, 1000, 1000), (4, 1000, 10_000), 11)
    yield growth("draws", (4, 1000, 1000), (4, 10_000, 1000), 15)
    yield working_memory()
    if Path("/proc/self/status").exists():
        yield memmap()


if __name__ == "__main__":
    summarise_file(sys.argv[1]) if sys.argv[1:] else show(rows())
