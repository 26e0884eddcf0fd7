"""The device's speed, beside this machine's CPU and the least that sorting and an FFT take."""

import os
import time
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxdiag as jd
from benchmarks.ensembles import starts
from benchmarks.harness import make_draws, seconds, time_once

_BLOCK = 1000  # variables
_LONGEST_CALL = 10  # seconds


def sort_and_fft(draws):
    def of_block(start):
        block = lax.dynamic_slice_in_dim(draws, start, width, axis=2).transpose(2, 0, 1)
        rising = jnp.sort(block.reshape(width, -1))
        power = abs(jnp.fft.rfft(block, 2 * block.shape[2])) ** 2
        return rising[:, ::100], jnp.fft.irfft(power.mean(axis=1))[:, :2]

    width = min(draws.shape[2], 8 * _BLOCK)
    return lax.map(of_block, jnp.arange(0, draws.shape[2], width))


def best_time(function, *arguments):
    """Of a compiled call. A slow one is timed once."""
    call = partial(jax.jit(function).lower(*arguments).compile(), *arguments)
    first = time_once(call)
    return min([first, *(time_once(call) for _ in range(min(7, int(2 / first))))])


def memory_of(device):
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit or os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2


def widths(device):
    """Powers of ten, and last the number of variables that fills two fifths of the memory."""
    most = int(0.4 * memory_of(device)) // (4 * 1000 * 4 * _BLOCK) * _BLOCK
    return [*(10**k for k in range(3, 9) if 2 * 10**k <= most), most]


def draws_on(device, width):
    block = jax.device_put(make_draws((4, 1000, min(width, _BLOCK))), device)
    return jax.jit(lambda x: jnp.tile(x, (1, 1, width // x.shape[2])))(block)


def line(case, ours, on_cpu, baseline, name):
    cpu = "" if on_cpu is None else seconds(on_cpu)
    against = "" if baseline is None else f"{name} {seconds(baseline)}"
    ratio = "" if baseline is None else f"{ours / baseline:.2g}x"
    return f"| {case} | {seconds(ours)} | {cpu} | {against} | {ratio} |"


class Timer:
    """Leaves out a call that the one before it shows to be too long."""

    def __init__(self):
        self._per_variable = {}

    def __call__(self, function, device, width):
        if self._per_variable.get((function, device), 0) * width > _LONGEST_CALL:
            return None
        elapsed = best_time(function, draws_on(device, width))
        self._per_variable[function, device] = elapsed / width
        return elapsed


def diagnostics(device, cpu, sizes, deadline):
    timer = Timer()
    for width in sizes:
        baseline = timer(sort_and_fft, device, width) if time.monotonic() < deadline else None
        for function in (jd.check, jd.summary):
            case = f"`{function.__name__}`, 4 x 1,000 x {width:,}"
            if time.monotonic() > deadline or (ours := timer(function, device, width)) is None:
                yield f"| {case} | left out, for time | | | |"
                continue
            on_cpu = ours if device == cpu else cpu and timer(function, cpu, width)
            yield line(case, ours, on_cpu, baseline, "sort and FFT")


def langevin_step(key, x):
    """For a logistic regression on 100 rows, so that a step costs what a small model's does."""
    rows = jnp.sin(jnp.arange(100.0 * x.shape[1])).reshape(100, -1)
    slope = jax.nn.sigmoid(-x @ rows.T) @ rows - x
    return x + 0.02 * slope + 0.2 * jax.random.normal(key, x.shape), None


def loop(device, cpu, num_chains, num_steps):
    def until(key, x):
        never = jd.criteria.Rhat(0.5) & jd.criteria.BulkEss() & jd.criteria.TailEss()
        return jd.sample_until(key, langevin_step, x, never, max_steps=num_steps).buffer

    def bare(key, x):
        def one(x, index):
            return (langevin_step(jax.random.fold_in(key, index), x)[0],) * 2

        return lax.scan(one, x, jnp.arange(num_steps))[1]

    def on(place):
        return jax.device_put((jax.random.key(0), jnp.zeros((num_chains, 4))), place)

    ours, baseline = best_time(until, *on(device)), best_time(bare, *on(device))
    on_cpu = ours if device == cpu else cpu and best_time(until, *on(cpu))
    case = f"`sample_until`, {num_chains:,} chains x {num_steps:,} steps"
    return line(case, ours, on_cpu, baseline, "bare `scan`")


def logistic(rows, x):
    return jnp.sum(jax.nn.log_sigmoid(rows @ x)) - x @ x / 2


def sampler(device, cpu, num_chains, num_rows):
    """A whole call of `sample` from the host, the second time. Many chains need no BlackJAX."""

    def on(place):
        def fit():
            with jax.default_device(place):
                assert jd.sample(0, partial(logistic, rows), starts(0, num_chains, rows.shape[1]))

        fit()
        return time_once(fit)

    rows = np.random.default_rng(0).normal(0.1, 1, (num_rows, 25)).astype("f4")
    ours, method = on(device), "NUTS" if num_chains == 4 else "lockstep"
    case = f"`sample`, not under `jit`: {method}, {num_chains:,} chains, {num_rows:,} rows"
    return line(case, ours, ours if device == cpu else cpu and on(cpu), None, "")


def table(is_quick, deadline):
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")
    device, cpu = jax.devices()[0], jax.devices("cpu")[0] if has_cpu else None
    yield f"| under `jit` | {device.device_kind} | CPU | baseline | over the baseline |"
    yield "| --- | --- | --- | --- | --- |"
    for shape in [(4, 100)] if is_quick else [(4, 1000), (4096, 200)]:
        if time.monotonic() < deadline:
            yield loop(device, cpu, *shape)
    for num_chains in [4] * (find_spec("blackjax") is not None) + [128 if is_quick else 1024]:
        if time.monotonic() < deadline:
            yield sampler(device, cpu, num_chains, 100 if is_quick else 1000)
    yield from diagnostics(device, cpu, [10] if is_quick else widths(device), deadline)
