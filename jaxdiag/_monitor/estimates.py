"""What the running sums say about each component."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._core.geyer import autocorrelation_time, shortest_time
from jaxdiag._core.series import Series
from jaxdiag._diagnostics.rhat import scale_reduction
from jaxdiag._execute.sharded import Placement
from jaxdiag._monitor.batches import Batches, Draw, batch_size, least_scale
from jaxdiag._monitor.layout import map_components
from jaxdiag._monitor.signs import Signs


class Estimates(NamedTuple):
    mean: Array
    sd: Array
    rhat_basic: Array
    ess_mean: Array
    mcse_mean: Array


@partial(jax.jit, static_argnums=(2, 3))
def estimate(
    batches: Batches, count: Array, placement: Placement | None, with_signs: bool
) -> tuple[Estimates, Signs | None]:
    """The estimates after `count` draws, and what else a verdict needs, with the event shape."""
    return map_components(partial(_of_variable, with_signs), placement, batches, count)


def _of_variable(
    with_signs: bool, mesh_axes: tuple[str, ...], count: Array, batches: Batches
) -> tuple[Estimates, Signs | None]:
    """`batches` holds `(chain, slot)` matrices of the local chains."""
    num_slots, dtype = batches.means.shape[1], batches.means.dtype
    size = batch_size(count, num_slots)
    slots = jnp.arange(num_slots, dtype=jnp.int32)[None]
    weights = jnp.clip(count - slots * size, 0, size).astype(dtype)
    table = Series(batches.means, (count - 1) // size + 1, mesh_axes)
    n = count.astype(dtype)
    num_draws = n * table.num_chains

    # All chains are brought to the origin of the first, and to one scale.
    origin = Draw(*(table.gather(x)[0, 0] for x in batches.origin))
    shifts = batches.origin.less(origin)
    scale = table.gather(jnp.maximum(batches.scale, jnp.abs(shifts))).max()
    means, shifts = table.masked() / scale, shifts / scale
    within_batches = (batches.squares[:, :1] * (batches.scale / scale) ** 2)[:, 0]

    is_early = slots < (count + size) // (2 * size)
    early, early_squares = _moments(means, jnp.where(is_early, weights, 0))
    late, late_squares = _moments(means, jnp.where(is_early, 0, weights))
    half_means = table.gather(jnp.hstack([early, late]) + shifts).ravel()
    half_variances = table.gather(within_batches + early_squares + late_squares) / (n - 2)
    rhat = scale_reduction(half_means, half_variances, n / 2)

    mean = table.sum_over_chains(jnp.sum(weights * (means + shifts), axis=1)) / num_draws
    deviations = means + (shifts - mean)
    squares = table.sum_over_chains(within_batches + jnp.sum(weights * deviations**2, axis=1))
    variance = squares / (num_draws - 1)
    ess = _effective_size(table.with_values(weights * deviations), variance, num_draws)

    is_finite = jnp.isfinite(squares) & (count > 0)
    sd = jnp.where(is_finite, scale * jnp.sqrt(variance), jnp.nan)
    mean = jnp.where(is_finite, origin.high + (origin.low + scale * mean), jnp.nan)
    rhat, ess = (jnp.where(sd > 0, x, jnp.nan) for x in (rhat, ess))
    estimates = Estimates(mean, sd, rhat, ess, sd / jnp.sqrt(ess))
    if not with_signs:
        return estimates, None
    has_moved = (batches.scale > least_scale(scale)) | batches.origin.differs(origin)
    is_constant = (sd == 0) & ~table.gather(has_moved).any()
    whole = Series(table.gather(means + shifts), table.length)
    # A state of an earlier release cannot tell whether it has only seen NaN.
    precision = 1 if batches.has_only_means else table.gather(batches.recent.precision).max()
    return estimates, Signs.of(
        whole, count, origin.high, variance, is_constant, jnp.asarray(precision)
    )


def _moments(means: Array, weights: Array) -> tuple[Array, Array]:
    """Each chain's weighted mean of batch means, and their weighted squares about it."""
    centre = jnp.sum(weights * means, axis=1, keepdims=True) / weights.sum()
    return centre, jnp.sum(weights * (means - centre) ** 2, axis=1)


def _effective_size(sums: Series, variance: Array, num_draws: Array) -> Array:
    """The ESS, from each batch's sum of centred draws and the variance of the draws.

    Sums let an incomplete batch count for what it holds, so that a late jump is not overlooked.
    """
    # Draws that alternate exactly leave the sums constant, with no autocorrelation to measure.
    tau = jnp.nan_to_num(autocorrelation_time(sums.split()), nan=1)
    variance_of_mean = sums.size * sums.variance * tau / num_draws**2
    ess = jnp.minimum(variance / variance_of_mean, num_draws / shortest_time(num_draws))
    return jnp.where(sums.length >= 6, ess, jnp.nan)
