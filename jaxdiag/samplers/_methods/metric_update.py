"""The metric that minimises the Fisher divergence of the draws from a standard normal.

It balances the spread of the draws against that of the gradients. So for a Gaussian it is exact as
soon as the draws span the space, even if they are far from stationary.
"""

import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._methods.window import Window, draws_for

_HELD_OUT = 0.4
_MOST_CHANGE = 100
_WIDEST = 1e15  # its square is still a float32
_LONGEST = 1e4
_SKEWED = 1.15  # of a width, in units of the metric


def updated_metric(window: Window, earlier: Metric, have_met: Array) -> Metric:
    """Chains that have met share their scales. Others are scaled alike, and share the rest.

    The older draws give the directions, and the newer ones the lengths along them. A direction that
    was only noise thus gets a length near 1, and the metric is diagonal if nothing more is shown.
    """
    scale = updated_scale(window, earlier.scale, have_met)
    rank, dim = earlier.directions.shape
    if not rank:
        return earlier._replace(scale=scale)
    both = xp.stack([window.offsets / scale[None], window.gradients * scale[None]], axis=2)
    # Otherwise a chain that is still far out would drown the others.
    size = xp.abs(both).max(axis=(0, 2, 3), keepdims=True)
    both /= xp.where(have_met, size.max(), size)
    both = xp.where(xp.isfinite(both), both, 0)

    num_newer = xp.ceil(_HELD_OUT * window.length.astype(both.dtype)).astype(np.int32)
    most_newer, num_chains = int(_HELD_OUT * len(both)), -(-draws_for(rank) // len(both))
    num_newer = xp.minimum(num_newer, most_newer)
    older = both[num_newer + np.arange(len(both) - most_newer, dtype=np.int32), :num_chains]
    directions = _directions(older.reshape(-1, 2, dim).swapaxes(0, 1))
    along = xp.matmul(window.only(0, num_newer, both[:most_newer]), directions)
    var_x, var_g = xp.sum(along**2, axis=(0, 1))
    is_sound = (var_x > 0) & (var_g > 0)
    lengths = xp.where(is_sound, xp.clip((var_x / var_g) ** 0.25, 1 / _LONGEST, _LONGEST), 1)
    directions = xp.where(is_sound[None], directions, 0)
    kept = xp.argsort(-abs(xp.log(lengths)))[:rank]
    return Metric(scale, directions[:, kept].T, lengths[kept])


def widened(metric: Metric, window: Window) -> Metric:
    """With skewed coordinates stretched to their width, if they are too few to shorten the step.

    The scale of many group effects is such a coordinate, and would be the slowest by far.
    """
    x, g = metric.whiten(window.offsets), metric.whiten_gradient(window.gradients)
    width = xp.sqrt(window.mean(x * x).sum(axis=0) / window.mean(-x * g).sum(axis=0))
    width = xp.where(width > _SKEWED, xp.minimum(width, 2), 1)
    # The error of the energy grows as the sum of the frequencies' fourth powers.
    is_cheap = xp.sum(width**8) < 1.5 * xp.sum(width**4)
    return metric._replace(scale=metric.scale * xp.where(is_cheap, width, 1)[None])


def has_run_away(metric: Metric) -> Array:
    """Whether a scale has grown without bound, as it does on an improper target."""
    return metric.scale.max() >= _WIDEST


def updated_scale(window: Window, earlier: Array, have_met: Array) -> Array:
    unit = xp.where(have_met, earlier.max(axis=0, keepdims=True), earlier)
    var_x = window.mean((window.offsets / unit[None]) ** 2)
    # On an even slope the gradient does not vary, and the scale would have no bound.
    var_g = (
        window.mean((window.gradients * unit[None]) ** 2) + (0.1 * window.mean_gradient * unit) ** 2
    )
    pooled = var_x.sum(axis=0, keepdims=True) / var_g.sum(axis=0, keepdims=True)
    change = xp.where(have_met, pooled, var_x / var_g) ** 0.25
    change = xp.where(change > 0, xp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE), 1)
    return xp.clip(unit * change, 1 / _WIDEST, _WIDEST)


def _directions(both: Array) -> Array:
    """The axes of the geometric mean of `cov(x)` and `inv(cov(g))`, from rows of `x` and of `g`.

    It forms no covariance, only square roots, which is what keeps it sound in float32.
    """
    _, num_rows, dim = both.shape
    if dim > 2 * num_rows:  # the rows span a small part of the space, so work within that
        basis, within = xp.linalg.qr(both.reshape(-1, dim).T)
        return xp.matmul(basis, _directions(within.T.reshape(2, num_rows, -1)))
    ridge = 3 * xp.sqrt(xp.finfo(both.dtype).eps * xp.sum(both**2) / dim) + 1e-15
    ridges = xp.broadcast_to(ridge * xp.eye(dim, dtype=both.dtype), (2, dim, dim))
    root_x, root_g = xp.linalg.qr(xp.concatenate([both, ridges], axis=1), mode="r")
    _, values, right = xp.linalg.svd(xp.matmul(root_g, root_x.T))
    values = xp.maximum(values, ridge**2)
    return xp.linalg.svd(xp.matmul(right, root_x).T / xp.sqrt(values)[None])[0]
