"""What a window of draws says about the chains, and about a metric."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdiag.samplers._nuts.history import Window
from jaxdiag.samplers._nuts.metric import Metric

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
        return jnp.concatenate([white, metric.along(white)], axis=-1)

    x = probed(metric.whiten(window.offsets))
    g = probed(metric.whiten_gradient(window.gradients))
    var_x, var_g, cov = (window.mean(v).mean(axis=0) for v in (x * x, g * g, -x * g))
    centres = window.mean_position - window.mean_position.mean(axis=0, keepdims=True)
    between = jnp.mean(probed(metric.whiten(centres)) ** 2, axis=0)
    figures = jnp.stack([1 - cov / jnp.sqrt(var_x * var_g), jnp.sqrt(var_x / cov), between / var_x])
    is_probe = jnp.concatenate([jnp.ones_like(metric.scale[0], bool), metric.directions.any(1)])
    figures = jnp.where(jnp.isnan(figures), jnp.inf, figures)
    return Fit(*jnp.where(is_probe[None], figures, 0).max(axis=1))


def arrival(window: Window) -> tuple[Array, Array]:
    """Whether the chains' log densities agree, and whether they have all ceased to rise."""
    _, num_chains, dim = window.offsets.shape
    half, values = window.length // 2, window.logdensity - window.logdensity[0, 0]

    def mean(first: Array | int, end: Array, values: Array) -> Array:
        return window.only(first, end, values).sum(axis=0) / (end - first).astype(values.dtype)

    late, early = mean(0, half, values), mean(half, window.length, values)
    # That of a Gaussian, until there are draws enough to show more, as a hierarchical model has.
    seen = jnp.sqrt(mean(0, half, (values - late[None]) ** 2)).min()
    sd = jnp.maximum(math.sqrt(dim / 2) + 0.5, jnp.where(half >= _FEWEST_FOR_SD, seen, 0))
    tolerance = (1.5 + math.sqrt(2 * math.log(num_chains))) * sd
    return jnp.ptp(late) < tolerance, jnp.max(late - early) < tolerance


def change_between(old: Metric, new: Metric) -> tuple[Array, Array]:
    """The largest factor by which any length has changed, and by which a direction has grown."""
    old, new = (metric._replace(scale=metric.scale[:1]) for metric in (old, new))
    along = jnp.linalg.norm(old.whiten(new.colour(new.directions)), axis=1)
    ratios = jnp.concatenate([(new.scale / old.scale)[0], jnp.where(along == 0, 1, along)])
    return jnp.maximum(ratios, 1 / ratios).max(), along.max(initial=1)
