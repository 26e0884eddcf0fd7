"""The live progress bar of a run. Under `jit` it is the only callback in jaxdiag."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._diagnostics.ess import ess_bulk
from jaxdiag._diagnostics.rhat import rhat
from jaxdiag._sampling.forecast import rounded, steps_needed
from jaxdiag._util.progress import ProgressBar
from jaxdiag._util.trees import PyTree, holds_tracers
from jaxdiag._util.words import duration, plural
from jaxdiag._verdict.result import Verdict


class Figures(NamedTuple):
    """What the latest check found. NaN is for what is not known."""

    worst_rhat: Any = np.float32(np.nan)
    lowest_ess: Any = np.float32(np.nan)
    forecast: Any = np.float32(np.nan)

    @classmethod
    def of(cls, verdict: Verdict, draws: PyTree, num_steps: Any) -> "Figures":
        """R-hat and ESS are the verdict's own, if its criterion has them."""
        arrays: Any = jnp if holds_tracers(verdict) else np

        def highest(sign: int, prefix: str, diagnostic: Callable[..., PyTree]) -> Any:
            trees = [tree for name, tree in verdict.values.items() if name.startswith(prefix)]
            trees = trees or [diagnostic(draws, num_draws=verdict.num_draws, chain_axis=0)]
            leaves = [arrays.asarray(x, np.float32).ravel() for x in jax.tree.leaves(trees)]
            values = sign * arrays.concatenate(leaves)
            found = arrays.where(arrays.isnan(values), -math.inf, values).max()
            return sign * arrays.where(found > -math.inf, found, math.nan)

        needed = steps_needed(verdict, num_steps)
        return cls(highest(1, "rhat", rhat), highest(-1, "ess", ess_bulk), needed)


class Bar:
    """The phase of a run, its figures, and the time that its steps so far suggest."""

    def __init__(self) -> None:
        self._line = ProgressBar()
        self._phase, self._origin = "", (0, 0.0)

    def compiling(self) -> None:
        self._line.show(0, "compiling")

    def warming_up(self, num_steps: int, total: int) -> None:
        left = self._time_left("warm-up", num_steps, total)
        text = (
            f"{num_steps:,} of {plural(total, 'step')}" if total > 0 else plural(num_steps, "step")
        )
        self._line.show(num_steps / total if total > 0 else 0, f"warm-up: {text}{left}")

    def sampling(
        self, num_steps: Any, next_check: Any, max_steps: Any, num_divergent: Any, figures: Figures
    ) -> None:
        now, needed = int(num_steps), float(figures.forecast)
        end = int(next_check) if math.isnan(needed) else min(max(needed, next_check), max_steps)
        left = self._time_left("sampling", now, math.nan if math.isnan(needed) else int(end))
        goal = f" of about {rounded(needed):,}" if now < needed < math.inf else ""
        text = f"sampling: {now:,}{goal} steps{_facts(num_divergent, figures)}"
        trend = ", not getting closer" * math.isinf(needed)
        self._line.show(now / max(int(end), 1), text + trend + left)

    def stopped(self, num_steps: Any, num_divergent: Any, figures: Figures) -> None:
        text = f"stopped: {plural(int(num_steps), 'step')}{_facts(num_divergent, figures)}"
        self._line.show(1, text)
        self.close()

    def close(self) -> None:
        self._line.close()
        self._phase = ""

    def _time_left(self, phase: str, num_steps: int, end: float) -> str:
        now = time.monotonic()
        if phase != self._phase or num_steps < self._origin[0]:
            self._phase, self._origin = phase, (num_steps, now)
        steps, seconds = num_steps - self._origin[0], now - self._origin[1]
        is_known = steps > 0 and end >= num_steps
        return f", {duration((end - num_steps) * seconds / steps)} left" if is_known else ""


_OF_CALLBACKS = Bar()


def steps_between_redraws(num_steps: Array) -> Array:
    return jnp.clip(num_steps // 20, 10, 500)


def redraw(method: Callable[..., None], *operands: Any) -> None:
    """Call a method of `Bar` from compiled code."""
    jax.debug.callback(partial(method, _OF_CALLBACKS), *operands)


def _facts(num_divergent: Any, figures: Figures) -> str:
    worst_rhat, lowest_ess, count = map(float, (*figures[:2], num_divergent))
    text = f", worst R-hat {worst_rhat:.3f}, lowest ESS {lowest_ess:,.0f}"
    divergences = "" if math.isnan(count) else f", {plural(round(count), 'divergence')}"
    return ("" if math.isnan(worst_rhat) else text) + divergences
