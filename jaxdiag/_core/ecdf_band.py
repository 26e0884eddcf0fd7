"""Bands that the whole of an empirical distribution function stays in, at a given level.

Säilynoja, Bürkner and Vehtari (2022), Statistics and Computing 32(32).
"""

import numpy as np


def pointwise_tail(shares: np.ndarray, level: float) -> float:
    """The chance on each side of each point, if a line leaves the band with at most `level`."""
    from scipy import optimize, special

    return special.ndtr(-optimize.brentq(lambda z: _chance_to_leave(shares, z) - level, 0, 10))


def level_of(shares: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """The inverse: the level of the band whose edge has each of these pointwise `tails`."""
    from scipy import special

    return _chance_to_leave(shares, -special.ndtri(tails.clip(1e-300, 0.5))).clip(0, 1)


def _chance_to_leave(shares: np.ndarray, z: np.ndarray | float) -> np.ndarray:
    """A line is about a Brownian bridge. It starts outside, or crosses between two neighbours."""
    from scipy import special

    odds = shares / (1 - shares)
    correlations = np.sqrt(odds[:-1] / odds[1:])
    slopes = np.sqrt((1 - correlations) / (1 + correlations))
    return 2 * special.ndtr(-z) + 4 * special.owens_t(np.expand_dims(z, -1), slopes).sum(axis=-1)
