"""Kernel Stein discrepancy: are the draws from the right distribution?"""

from functools import partial

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._draws.axes import Axes, to_chains_first
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.measure import evaluate
from jaxdiag._execute.results import in_full_precision
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree, as_matrix, common_float, require_alike
from jaxdiag.smooth._arguments import width

_PAIRS_PER_DRAW = 4  # that cost as much as a draw does in other diagnostics


@for_each_run
def ksd(
    draws: PyTree,
    scores: PyTree,
    *,
    bandwidth: ArrayLike = 1.0,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Array:
    """Kernel Stein discrepancy of the pooled draws from the target: one number for the whole tree.

    Lower is better. It falls to 0 like `1 / sqrt(draws)` if they come from the target, and levels
    off if the sampler is biased, which R-hat and ESS cannot see: then take smaller steps. It has
    no threshold, so compare samplers on equally many draws. It can miss a mode that no chain found.

    This is the square root of the V-statistic, the mean of the Stein kernel over all pairs, for the
    inverse multiquadric kernel `(bandwidth^2 + |x - y|^2)^(-1/2)`. Time is quadratic in the draws
    and memory is linear, also for the gradient.

    Args:
        draws: leaves `(chain, draw, *event)`. A matrix of points needs `chain_axis=None`.
        scores: the gradient of the target's log density at each draw, in the same layout.
        bandwidth: in the units of the draws, which should have about that scale. It may be traced.

    Gorham and Mackey (2017), Proceedings of Machine Learning Research 70.

    >>> right = jax.random.normal(jax.random.key(0), (4, 250))
    >>> wide = 1.5 * right
    >>> bool(jd.smooth.ksd(wide, -wide) > 2 * jd.smooth.ksd(right, -right))
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    slopes = Draws.of(scores, None, chain_axis, draw_axis, warn=False)
    given = [own.treedef.unflatten(own.leaves) for own in (sample, slopes)]
    require_alike("scores", given[1], "draws", given[0])
    bandwidth = width("bandwidth", bandwidth)

    operands = sample.in_memory(), slopes.in_memory(), sample.length, bandwidth
    work = sample.size * sample.num_chains * sample.capacity // _PAIRS_PER_DRAW

    def compute() -> Array:
        return evaluate(_ksd, (tuple(sample.axes),), *operands, work=work, gathers=True)

    return in_full_precision(sample, compute, *slopes.leaves, bandwidth)


def _ksd(
    axes: tuple[Axes, ...], draws: list[Array], scores: list[Array], length: Array, bandwidth: Array
) -> Array:
    draws, scores = (list(map(to_chains_first, x, axes)) for x in (draws, scores))
    dtype = common_float((draws, scores))
    num_chains, capacity = draws[0].shape[:2]
    in_use = xp.tile(xp.arange(capacity, dtype=xp.int32) < length, num_chains)
    points, slopes = (
        xp.where(in_use[:, None], as_matrix(x, 2, dtype, xp), 0) for x in (draws, scores)
    )
    if not points.size:
        return xp.full((), xp.nan, dtype)
    against_all = partial(_stein_kernel, points.T, slopes.T, xp.asarray(bandwidth, dtype))

    @xp.checkpoint
    def row_sum(point: Array, slope: Array) -> Array:
        return xp.where(in_use, against_all(point, slope), 0).sum()

    sums = xp.map_rows(row_sum, (points, slopes), points.size)
    total = xp.maximum(xp.where(in_use, sums, 0).sum(), np.finfo(dtype).tiny)
    is_defined = xp.isfinite(points).all() & xp.isfinite(slopes).all() & (length > 0)
    return xp.where(is_defined, xp.sqrt(total) / (xp.asarray(length, dtype) * num_chains), xp.nan)


def _stein_kernel(
    points: Array, slopes: Array, bandwidth: Array, point: Array, slope: Array
) -> Array:
    """The Stein kernel between one point and each column of `points`."""
    # Distances from a matrix product would cancel for draws that are far from the origin.
    gaps = point[:, None] - points
    distance = xp.sum(gaps**2, axis=0)
    kernel = xp.rsqrt(bandwidth**2 + distance)
    alignment = xp.sum(slope[:, None] * slopes, axis=0)
    drift = xp.sum((slope[:, None] - slopes) * gaps, axis=0)
    return kernel * (alignment + kernel**2 * (drift + len(point) - 3 * distance * kernel**2))
