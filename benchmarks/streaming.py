"""What the monitor costs in time and memory, and how soon `sample_numpyro` has an answer."""

import importlib
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxdiag as jd
from benchmarks.harness import Row, cost, show, time_together

MONITOR = jd.Monitor()


def in_new_process(function, *args):
    """So that nothing is compiled or allocated beforehand."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def monitor_overhead():
    import blackjax

    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 100), dtype=np.float32) / 10
    y = rng.random(1000) < jax.nn.sigmoid(x @ rng.standard_normal(100, dtype=np.float32))
    signed = jnp.where(y[:, None], x, -x)

    def logdensity(weights):
        return jax.nn.log_sigmoid(signed @ weights).sum() - weights @ weights / 2

    nuts = blackjax.nuts(logdensity, step_size=0.3, inverse_mass_matrix=jnp.ones(100))
    step, start = jd.vmap_chains(nuts.step), jax.vmap(nuts.init)(jnp.zeros((4, 100)))

    def program(monitored):
        def one_step(carry, key):
            state, _ = step(key, carry[0])
            return (state, MONITOR.update(carry[1], state.position) if monitored else None), None

        @jax.jit
        def run(key):
            first = (start, MONITOR.init(start.position) if monitored else None)
            (state, seen), _ = lax.scan(one_step, first, jax.random.split(key, 500))
            return state, MONITOR.result(seen) if monitored else None

        return lambda: run(jax.random.key(0))

    ours, alone = time_together(program(True), program(False), rounds=15)
    case = "NUTS with a `Monitor`, 100 parameters, 1,000 observations, 4 x 500 steps"
    return cost(case, ours, "NUTS alone", alone, target=1.05)


def peak_megabytes(num_steps):
    def one_step(_, carry):
        # A congruential generator stands in for a sampler, which would take far longer.
        bits = carry[0] * np.uint32(1664525) + np.uint32(1013904223)
        return bits, MONITOR.update(carry[1], bits.astype(jnp.float32))

    @jax.jit
    def run(bits, num_steps):
        _, state = lax.fori_loop(0, num_steps, one_step, (bits, MONITOR.init(bits)))
        return MONITOR.result(state)

    bits = np.random.default_rng(0).integers(2**32, size=(4, 100_000), dtype=np.uint32)
    assert run(bits, num_steps).count == num_steps
    status = Path("/proc/self/status")
    if status.exists():  # Linux's `ru_maxrss` starts at the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def monitor_memory():
    short, long = (in_new_process(peak_megabytes, steps) for steps in (1000, 10_000))
    case = "Peak memory of the process with a `Monitor`, 4 chains x 100,000 parameters"
    ours, base = f"10,000 steps {long:.0f} MB", f"1,000 steps {short:.0f} MB"
    return Row(case, ours, base, long / short, "x the memory", 1.05, "low")


def seconds_to_verdict(ours):
    from numpyro.infer import MCMC, NUTS

    from examples.hierarchical_regression import NUM_GROUPS, fit, model, simulate

    # ArviZ 1.x cannot convert a NumPyro run if it was imported before NumPyro.
    arviz = importlib.import_module("arviz")
    importlib.import_module("jaxdiag.samplers.numpyro")
    data, start = simulate(), time.perf_counter()
    if ours:
        assert fit(data).converged
    else:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4)
            mcmc.run(jax.random.key(0), *data, num_groups=NUM_GROUPS)
            arviz.summary(arviz.from_numpyro(mcmc, log_likelihood=False))
    return time.perf_counter() - start


def first_verdict():
    ours, peer = (in_new_process(seconds_to_verdict, ours) for ours in (True, False))
    case = "`sample_numpyro` to a passing verdict, hierarchical regression, first call"
    return cost(case, ours, "NumPyro 4 x 1,000 and `arviz.summary`", peer, target=1)


def rows():
    yield monitor_overhead()
    yield monitor_memory()
    yield first_verdict()


if __name__ == "__main__":
    show(rows())
