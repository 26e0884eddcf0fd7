"""Signs that the warm-up has settled: what a window says about the chains, and about a metric."""

import math
from typing import NamedTuple

from jax import Array

from jaxdiag._ops import xp
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._methods.metric_update import has_run_away
from jaxdiag.samplers._methods.window import Window

_FEWEST_FOR_SD = 10


class Fit(NamedTuple):
    """The target under a metric. Each figure is the worst over its coordinates and directions.

    Attributes:
        misfit: 1 less the correlation of the draws with minus the gradients. 0 for a Gaussian.
        width: the standard deviation, from the slope of the gradient. 1 under a perfect metric.
        gap: the variance between the chains, over that within them.
    """

    misfit: Array
    width: Array
    gap: Array


def fit_of(metric: Metric, window: Window) -> Fit:
    def probed(white: Array) -> Array:
        return xp.concatenate([white, metric.along(white)], axis=-1)

    x = probed(metric.whiten(window.offsets))
    g = probed(metric.whiten_gradient(window.gradients))
    var_x, var_g, cov = (window.mean(v).mean(axis=0) for v in (x * x, g * g, -x * g))
    centres = window.mean_position - window.mean_position.mean(axis=0, keepdims=True)
    between = xp.mean(probed(metric.whiten(centres)) ** 2, axis=0)
    figures = xp.stack([1 - cov / xp.sqrt(var_x * var_g), xp.sqrt(var_x / cov), between / var_x])
    is_probe = xp.concatenate([xp.ones_like(metric.scale[0], bool), metric.directions.any(1)])
    figures = xp.where(xp.isnan(figures), xp.inf, figures)
    return Fit(*xp.where(is_probe[None], figures, 0).max(axis=1))


def arrival(window: Window) -> tuple[Array, Array]:
    """Whether the chains' log densities agree, and whether they have all ceased to rise."""
    _, num_chains, dim = window.offsets.shape
    half, values = window.length // 2, window.logdensity - window.logdensity[0, 0]

    def mean(first: Array | int, end: Array, values: Array) -> Array:
        return window.only(first, end, values).sum(axis=0) / (end - first).astype(values.dtype)

    late, early = mean(0, half, values), mean(half, window.length, values)
    # That of a Gaussian, until there are draws enough to show more, as a hierarchical model has.
    seen = xp.sqrt(mean(0, half, (values - late[None]) ** 2)).min()
    sd = xp.maximum(math.sqrt(dim / 2) + 0.5, xp.where(half >= _FEWEST_FOR_SD, seen, 0))
    tolerance = (1.5 + math.sqrt(2 * math.log(num_chains))) * sd
    return xp.ptp(late) < tolerance, xp.max(late - early) < tolerance


def has_settled(old: Metric, new: Metric, fit: Fit, step: Array, span: Array) -> Array:
    """Whether chains that have met need no further window. The last had `span` steps."""
    steps, (change, growth) = step.astype(fit.gap.dtype), _change_between(old, new)
    return (
        ~has_run_away(new)
        & (fit.gap < 1)
        # The longer a warm-up has taken, the less a further gain is worth.
        & (change < 1.7 * (1 + steps / 150))
        # A long direction shows itself slowly, and is costly if it is missed.
        & (xp.maximum(growth, fit.width) < 1.3 * (1 + (steps / 300) ** 2))
        # Only for a Gaussian do a few draws tell all.
        & (span.astype(steps.dtype) >= 14 + 100 * xp.minimum(fit.misfit, 1))
    )


def _change_between(old: Metric, new: Metric) -> tuple[Array, Array]:
    """The largest factor by which any length has changed, and by which a direction has grown."""
    old, new = (metric._replace(scale=metric.scale[:1]) for metric in (old, new))
    along = xp.linalg.norm(old.whiten(new.colour(new.directions)), axis=1)
    ratios = xp.concatenate([(new.scale / old.scale)[0], xp.where(along == 0, 1, along)])
    return xp.maximum(ratios, 1 / ratios).max(), along.max(initial=1)
