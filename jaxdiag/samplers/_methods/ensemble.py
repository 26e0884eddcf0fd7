"""What many independent chains say at a single step: about a metric, and about their warm-up."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxdiag._ops import xp
from jaxdiag.samplers._methods.metric import FEW_DIRECTIONS, Metric
from jaxdiag.samplers._methods.stragglers import are_far
from jaxdiag.samplers._methods.window import Window
from jaxdiag.samplers._targets.density import Point

_LEVEL = 0.05  # of each test, for the whole model. A false alarm costs one more step
_MOST_WEIGHT = 10  # of a chain's squared distance, over that of the median chain


def pooled(points: Point, metric: Metric) -> Window:
    """The chains as the draws of one, in which those that are far out count for little.

    Position and gradient share a weight, so the estimate stays exact for a Gaussian.
    """
    x, g = (values - xp.median(values, axis=0, keepdims=True) for values in points[::2])
    sizes = xp.sum(metric.whiten(x) ** 2 + metric.whiten_gradient(g) ** 2, axis=1)
    weights = xp.fmin(_MOST_WEIGHT * xp.median(sizes) / sizes, 1)
    weights = xp.where(are_far(points.logdensity), 0, weights)[:, None]
    mean_x, mean_g = (xp.sum(weights * v, axis=0, keepdims=True) / weights.sum() for v in (x, g))
    offsets, gradients = (xp.sqrt(weights) * v for v in (x - mean_x, g - mean_g))
    length, zeros = xp.int32(len(x)), xp.zeros_like(mean_x)
    return Window(offsets[:, None], gradients[:, None], points.logdensity, zeros, zeros, length)


class Probes(NamedTuple):
    """The directions along which the chains are watched: the metric's axes, and the widest one."""

    metric: Metric
    widest: Array

    def along(self, white: Array) -> Array:
        directions = xp.concatenate([self.metric.directions[:FEW_DIRECTIONS], self.widest[None]])
        return xp.concatenate([white, xp.matmul(white, directions.T)], axis=1)

    def of(self, offsets: Array, gradients: Array) -> tuple[Array, Array]:
        white = self.metric.whiten(offsets), self.metric.whiten_gradient(gradients)
        return self.along(white[0]), self.along(white[1])

    def under(self, metric: Metric, window: Window) -> "Probes":
        """For a new metric, with two more rounds of power iteration."""
        x, widest = metric.whiten(window.offsets[:, 0]), self.widest
        x /= abs(x).max()
        for _ in range(2):
            widest = xp.matmul(x.T, xp.matmul(x, widest))
            widest /= xp.linalg.norm(widest)
        return Probes(metric, xp.where(xp.isfinite(widest).all(), widest, self.widest))

    def width(self, window: Window) -> Array:
        """That of the widest. Its slope tells it while the chains are spread too far."""
        x, g = self.of(window.offsets[:, 0], window.gradients[:, 0])
        variances = (x**2).mean(axis=0) / xp.maximum(-(x * g).mean(axis=0), 1)
        return xp.sqrt(xp.fmax(variances, 1).max())


class Ensemble(NamedTuple):
    """The chains at one step. Each test is a ratio to its limit, and passes up to 1.

    Attributes:
        x, g: `(chain, probe)`: the offsets from the mean, and the gradients.
        scores: `(2, chain, probe)`: normal scores and folded ones, with the log density last.
    """

    x: Array
    g: Array
    scores: Array

    @classmethod
    def of(cls, points: Point, probes: Probes) -> "Ensemble":
        position, logdensity, gradient = points
        x, g = probes.of(position - position.mean(axis=0, keepdims=True), gradient)
        values, n = xp.concatenate([x, logdensity[:, None]], axis=1), len(x)
        ranks = xp.argsort(xp.argsort(values.T, axis=1), axis=1).T
        distances = abs(values - xp.median(values, axis=0, keepdims=True))
        folded = xp.argsort(xp.argsort(distances.T, axis=1), axis=1).T
        table = special.ndtri((np.arange(n) + 0.625) / (n + 0.25))
        scores = xp.asarray(table / table.std(), x.dtype)[xp.stack([ranks, folded])]
        # A direction that the metric has dropped is no probe.
        return cls(x, g, xp.where((xp.ptp(values, axis=0) > 0)[None, None], scores, 0))

    def memory_of_starts(self, num_superchains: int) -> Array:
        """Nested R-hat, as the F ratio that it is for one draw."""
        _, n, count = self.scores.shape
        means = self.scores.reshape(2, num_superchains, -1, count).mean(axis=2)
        share, degrees = (means**2).mean(axis=1).max(), (num_superchains - 1, n - num_superchains)
        limit = float(special.fdtri(*degrees, 1 - _LEVEL / (2 * count)))
        return share / xp.maximum(1 - share, 1e-6) * (degrees[1] / degrees[0] / limit)

    def memory_of(self, earlier: Array) -> Array:
        """The highest correlation of the chains' scores with their `earlier` ones."""
        _, n, count = self.scores.shape
        limit = -float(special.ndtri(_LEVEL / (2 * count))) / math.sqrt(n)
        return (self.scores * earlier).mean(axis=1).max() / limit

    def bias(self) -> Array:
        """The score test, which sees an error that all superchains share."""
        is_probe = self.x.any(axis=0, keepdims=True)
        spreads = xp.where(is_probe, 1 + self.x * self.g, 0)
        terms = xp.concatenate([self.g, spreads, spreads.sum(axis=1, keepdims=True)], axis=1)
        n, count = terms.shape
        z = xp.where(terms.any(axis=0), abs(terms.mean(axis=0)) / terms.std(axis=0), 0)
        z = xp.where(xp.isnan(z), xp.inf, z).max() * math.sqrt(n)
        return z / -float(special.stdtrit(n - 1, _LEVEL / (4 * count)))
