"""Whether memory and memory maps level off in a process that keeps compiling. It needs Linux."""

import argparse
import gc
import os
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from jaxdiag._execute import route


def usage():
    """Resident megabytes, and memory maps, of which Linux allows a process 65,530."""
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    num_maps = len(Path("/proc/self/maps").read_text().splitlines())
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6, num_maps


def growth(label, call, count):
    """Print the usage after each tenth of `call(0)` to `call(count - 1)`."""
    print(f"| {label} | MB | memory maps |\n| --- | --- | --- |")
    for index in range(count):
        jax.block_until_ready(call(index))
        if (index + 1) % max(count // 10, 1) == 0:
            print("| {} | {:,.0f} | {:,} |".format(index + 1, *usage()), flush=True)


def fit_a_closure(index):
    """As in a simulation study: a new step, which holds 4 MB of its own data."""
    data = jax.random.normal(jax.random.key(index), (10**6,))

    def step(key, x):
        return 0.5 * x + data[jax.random.randint(key, (), 0, len(data))], None

    return jd.sample_until(jax.random.key(0), jd.vmap_chains(step), jnp.linspace(-3, 3, 4))


def check_a_shape(index):
    draws = np.random.default_rng(index).standard_normal((4, 200 + index), "f4")
    with mock.patch.object(route, "has_earned_a_program", lambda program, settings, work: work > 0):
        return jd.check(draws)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--closures", type=int, default=300)
    parser.add_argument("--shapes", type=int, default=500)
    counts = parser.parse_args()
    growth("closures through `sample_until`", fit_a_closure, counts.closures)
    growth("shapes through the compiled `check`", check_a_shape, counts.shapes)
