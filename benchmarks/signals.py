"""Real signals to real processes: how soon Ctrl-C and `max_time` work, and what a kill leaves."""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxdiag as jd
from benchmarks.harness import Row, share, show

PRELUDE = """
import sys, time, jax, jax.numpy as jnp, numpyro, jaxdiag as jd
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
key, starts = jax.random.key(0), jnp.linspace(-2, 2, 4 * 300).reshape(4, 300)
def density(x):
    return -jnp.sum(x[1:] ** 2) / 2 - jnp.sum(jnp.log1p(jnp.diff(x) ** 2) * 50)
def model():
    x = numpyro.sample("x", numpyro.distributions.Normal(0, 9).expand([300]))
    numpyro.factor("f", density(x))
options = dict(criterion=jd.criteria.Rhat(0.9), give_up=False, max_steps=10**7)
"""
CALLS = {
    "`sample`": "jd.sample(key, density, starts, metric='diagonal', max_warmup=30",
    "`sample_blackjax`, in warm-up": "jd.sample_blackjax(key, density, starts, num_warmup=10**5",
    "`sample_numpyro`, in warm-up": "jd.sample_numpyro(key, model, num_warmup=10**6",
}
INTERRUPTED = """
fit = lambda **more: {call}, **options, **more)
fit(max_time=0)
start = time.time(); fit(max_time=3); print(time.time() - start - 3, flush=True)
try:
    fit(on_interrupt="raise")
except KeyboardInterrupt as interrupt:
    back, busy = time.time(), time.process_time()
    assert interrupt.run.stop == jd.Stop.INTERRUPTED
    time.sleep(0.5)
    print(back, time.process_time() - busy)
"""
KILLED = """
options["max_steps"] = 1500
fit = lambda **more: jd.sample(key, density, starts, metric="diagonal", **options, **more)
fit(max_time=0); print(flush=True)
fit(checkpoint=sys.argv[2], checkpoint_every=0.02)
"""


def child(code, *arguments):
    command = [sys.executable, "-c", PRELUDE + code, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def interrupts(folder):
    for case, call in CALLS.items():
        with child(INTERRUPTED.format(call=call), folder) as process:
            overrun = float(process.stdout.readline())
            time.sleep(1)
            sent = time.time()
            process.send_signal(signal.SIGINT)
            back, busy = map(float, process.stdout.readline().split())
        yield Row(f"{case}: past `max_time=3`", "", "", overrun, " s", 1, "low")
        after = f"{busy:.2f} s of CPU in the next 0.5 s"
        yield Row(f"{case}: from SIGINT to control", after, "", back - sent, " s", 2, "low")


def kills(folder, count=20):
    whole, broken = folder / "whole.npz", folder / "broken.npz"
    with child(KILLED, folder, whole) as process:
        process.stdout.readline()
        start = time.time()
    duration, places = time.time() - start, []
    for delay in np.random.default_rng(0).uniform(0, 1.5 * duration / count, count):
        with child(KILLED, folder, broken) as process:
            process.stdout.readline()
            time.sleep(0.15 + delay)
            process.kill()
        places += [jd.load(broken).unfinished is not None] if broken.exists() else []
    child(KILLED, folder, broken).wait()
    leaves = [jax.tree.leaves(jd.load(path)) for path in (whole, broken)]
    same = [np.array_equal(x, y, equal_nan=True) for x, y in zip(*leaves, strict=True)]
    case = f"{count} kills, {sum(places)} of them in warm-up: leaves as in an unbroken run"
    yield share(case, sum(same), len(same), 100)


def rows():
    with tempfile.TemporaryDirectory() as folder:
        yield from interrupts(Path(folder))
        yield from kills(Path(folder))


if __name__ == "__main__":
    show(rows())
