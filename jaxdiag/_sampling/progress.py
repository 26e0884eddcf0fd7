"""The progress bar of a run."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._diagnostics.ess import ess_bulk
from jaxdiag._diagnostics.rhat import rhat
from jaxdiag._sampling.forecast import rounded, steps_needed
from jaxdiag._util.progress import ProgressBar
from jaxdiag._util.trees import PyTree, holds_tracers
from jaxdiag._util.words import plural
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


class RunBar(ProgressBar):
    """The phase of a run, its figures, and the time that its steps so far suggest."""

    def warming_up(self, num_steps: int, total: int) -> None:
        text = f"{num_steps:,} of {plural(total, 'step')}" if total else plural(num_steps, "step")
        self.show(num_steps, total or 2 * num_steps, f"warm-up: {text}", with_time=total > 0)

    def sampling(
        self, num_steps: Any, next_check: Any, max_steps: Any, num_divergent: Any, figures: Figures
    ) -> None:
        now, needed = int(num_steps), float(figures.forecast)
        end = int(min(next_check if math.isnan(needed) else max(needed, next_check), max_steps))
        goal = f" of about {rounded(needed):,}" if now < needed < math.inf else ""
        text = f"sampling: {now:,}{goal} steps{_in_words(num_divergent, figures)}"
        self.show(now, end, text + ", not getting closer" * math.isinf(needed), needed > 0)

    def stopped(self, num_steps: Any, num_divergent: Any, figures: Figures) -> None:
        now = int(num_steps)
        self.show(now, now, f"stopped: {plural(now, 'step')}{_in_words(num_divergent, figures)}")
        self.close()


def _in_words(num_divergent: Any, figures: Figures) -> str:
    worst_rhat, lowest_ess, count = map(float, (*figures[:2], num_divergent))
    text = f", worst R-hat {worst_rhat:.3f}, lowest ESS {lowest_ess:,.0f}"
    divergences = "" if math.isnan(count) else f", {plural(round(count), 'divergence')}"
    return ("" if math.isnan(worst_rhat) else text) + divergences
