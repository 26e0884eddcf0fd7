"""A fresh start in the warm-up, for a chain that is caught in a mode of negligible mass."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag.samplers._methods.hmc import HmcState
from jaxdiag.samplers._methods.window import Window
from jaxdiag.samplers._targets.density import as_vectors

_NEGLIGIBLE = 15  # the logarithm of a ratio of masses
_UNSEEN_WIDTH = 9  # that of the factor by which a direction may be wider than it seems
_PATIENCE = 40  # steps in which a chain has not risen; one that is only on its way does
_MOST_RESTARTS = 5  # of one chain


class Restarts(NamedTuple):
    """All but `low` and `width` are per chain.

    Attributes:
        low, width: the box from which the first starts seem to have been drawn.
        level, since: its log density when it last rose or seemed to matter, and that step.
        before: its position when it was last moved.
    """

    low: Array
    width: Array
    level: Array
    since: Array
    before: Array
    counts: Array

    @classmethod
    def of(cls, starts: Array) -> "Restarts":
        low, high, n = starts.min(axis=0), starts.max(axis=0), len(starts)
        margin, zeros = (high - low) / max(n - 1, 1), xp.zeros(n, np.int32)
        return cls(
            low - margin,
            high - low + 2 * margin,
            xp.full_like(starts[:, 0], -xp.inf),
            zeros,
            starts + 0,
            zeros,
        )

    def after(self, window: Window, step: Array, may_restart: Array) -> tuple["Restarts", Array]:
        """Also whether each chain is to start again."""
        level = window.mean(window.in_use(window.logdensity))
        has_risen = level > self.level + 2 * math.sqrt(len(self.low))
        is_caught = _is_negligible(window, level) & ~has_risen
        is_due = is_caught & (step - self.since >= _PATIENCE) & (self.counts < _MOST_RESTARTS)
        is_due &= may_restart
        level = xp.where(is_due, -xp.inf, xp.where(is_caught, self.level, level))
        since, counts = xp.where(is_caught, self.since, step), self.counts + is_due.astype(np.int32)
        return self._replace(level=level, since=since, counts=counts), is_due

    def moved(self, state: HmcState, is_due: Array) -> tuple["Restarts", HmcState]:
        """The new starts take nothing from where the other chains are now."""
        here = as_vectors(state.kernel_state.position)
        # Multiples of irrational numbers fill the box evenly, and the box depends on the key.
        strides = np.random.default_rng(0).uniform(0.2, 0.8, (1, here.shape[1])).astype(here.dtype)
        turn = (self.counts * len(here) + np.arange(len(here), dtype=np.int32)).astype(here.dtype)
        starts = self.low[None] + self.width[None] * (turn[:, None] * strides % 1)
        return self._replace(before=here), state.moved_to(starts, is_due)

    def undone(self, state: HmcState) -> HmcState:
        """With each chain back where it was, if its new start lies outside the support."""
        _, logdensity, gradient = state.kernel_state
        is_sound = xp.isfinite(logdensity) & xp.isfinite(as_vectors(gradient)).all(axis=1)
        return state.moved_to(self.before, ~is_sound & (self.counts > 0))


def _is_negligible(window: Window, level: Array) -> Array:
    """Whether each chain's density and mass are both far below those of the best.

    Mass is density times volume. The spread of the draws and that of the gradients each give a
    width, and a chain is granted the larger against the smaller of the best. A chain that only
    crawls has not seen its widths. Then its gradients fall short of Stein's identity.
    """
    of_draws = xp.log(window.mean(window.offsets**2)) / 2
    of_gradients = -xp.log(window.mean(window.gradients**2) + window.mean_gradient**2) / 2
    unseen = xp.clip(1 + window.mean(window.offsets * window.gradients), 0, 1).sum(axis=1)
    most, least = (level + f(of_draws, of_gradients).sum(axis=1) for f in (xp.maximum, xp.minimum))
    best = xp.where(xp.isfinite(least), least, -xp.inf).argmax()
    deficit = xp.minimum(least[best] - most - _UNSEEN_WIDTH * unseen, level[best] - level)
    return deficit > _NEGLIGIBLE
