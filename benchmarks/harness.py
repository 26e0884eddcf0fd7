"""What the benchmarks share: test draws, a fair timer, and rows of the results table."""

import sys
import time
from statistics import median
from typing import NamedTuple

import jax
import numpy as np
from scipy.signal import lfilter


class Row(NamedTuple):
    """One line of the table. A `figure` that is worse than `target` is remarked on, apart."""

    case: str
    ours: str
    peer: str
    figure: float
    unit: str
    target: float | None = None
    better: str = "high"

    @property
    def is_worse(self):
        if self.target is None:
            return False
        return self.figure < self.target if self.better == "high" else self.figure > self.target

    def markdown(self):
        figure = f"{self.figure:,.0f}" if self.figure >= 1000 else f"{self.figure:.3g}"
        return f"| {self.case} | {self.ours} | {self.peer} | {figure}{self.unit} |"


def speedup(case, ours, peer_name, peer, target=None):
    """A row for how many times as fast we are, from two times in seconds."""
    return Row(
        case, seconds(ours), f"{peer_name} {seconds(peer)}", peer / ours, "x as fast", target
    )


def cost(case, ours, base_name, base, target=None):
    """A row for how many times as long we take as a baseline."""
    peer = f"{base_name} {seconds(base)}"
    return Row(case, seconds(ours), peer, ours / base, "x the time", target, "low")


def share(case, count, total, target=None, better="high"):
    return Row(case, f"{count:,} of {total:,}", "", 100 * count / total, "%", target, better)


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def time_once(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def time_turn(function, seconds):
    """The median of the calls that fill `seconds`, or the time of one."""
    times = [time_once(function)]
    while sum(times) < seconds:
        times.append(time_once(function))
    return median(times)


def time_together(*functions, rounds=5, turn=0.0):
    """Median seconds once all is compiled. Taking turns lets a busy machine slow all alike.

    A large call is compiled the second time.
    """
    for function in functions:
        time_once(function)
    times = [[time_turn(function, turn) for function in functions] for _ in range(rounds + 1)]
    return [median(own[1:]) for own in zip(*times, strict=True)]


def make_draws(shape, phi=0.3, dtype=np.float32, rejected=0.3):
    """AR(1) chains in which a share of the steps is `rejected`, so that draws are tied."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(shape, dtype=dtype)
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    moves = lfilter(np.ones(1, dtype), np.array([1, -phi], dtype), noise, axis=1)
    accepted = rng.random(shape[:2]) >= rejected
    accepted[:, 0] = True
    return moves[np.arange(shape[0])[:, None], accepted.cumsum(axis=1) - 1]


def show(rows):
    """Print each row as it arrives, and return them all."""
    print("| case | jaxdiag | compared with | result |\n| --- | --- | --- | --- |")
    shown = [print(row.markdown(), flush=True) or row for row in rows]
    for row in shown:
        if row.is_worse:
            print(f"Worse than {row.target:g}{row.unit}: {row.case}", file=sys.stderr)
    return shown
