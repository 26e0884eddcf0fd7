"""The live progress bar of a run: the only callback in jaxdiag."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._diagnostics.ess import ess_bulk
from jaxdiag._diagnostics.rhat import rhat
from jaxdiag._util.progress import ProgressBar
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.result import Verdict

_BAR = ProgressBar()


def steps_between_redraws(num_steps: Array) -> Array:
    return jnp.clip(num_steps // 20, 10, 500)


def figures(verdict: Verdict, draws: PyTree) -> Array:
    """The worst R-hat and the lowest ESS: the verdict's own, if its criterion has them."""

    def values(prefix: str, diagnostic: Callable[..., PyTree]) -> Array:
        trees = [tree for name, tree in verdict.values.items() if name.startswith(prefix)]
        trees = trees or [diagnostic(draws, num_draws=verdict.num_draws, chain_axis=0)]
        return jnp.concatenate([x.ravel().astype(jnp.float32) for x in jax.tree.leaves(trees)])

    return jnp.stack([jnp.nanmax(values("rhat", rhat)), jnp.nanmin(values("ess", ess_bulk))])


def redraw(num_steps: Array, next_check: Array, figures: Array, done: bool) -> None:
    jax.debug.callback(partial(_draw, done=done), num_steps, next_check, figures)


def _draw(num_steps: Array, next_check: Array, figures: Array, done: bool) -> None:
    worst_rhat, lowest_ess = map(float, figures)
    text = f"{int(num_steps):,} steps" + ("" if done else f", next check at {int(next_check):,}")
    if not math.isnan(worst_rhat):
        text += f", worst R-hat {worst_rhat:.3f}, lowest ESS {lowest_ess:,.0f}"
    _BAR.show(int(num_steps) / int(next_check), text)
    if done:
        _BAR.close()
