"""Is there a trend through the chains, or a stretch at their start that is unlike the rest?"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdiag._core.long_run import LongRun, may_reject
from jaxdiag._core.places import EVERY_CHAIN, Located, if_suspect
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.mixing import both_scores, rough_variances
from jaxdiag._ops import xp

# The shapes are a trend, a slope that ends in the middle, and steps that end at these shares.
_STEPS = np.array([50, 10, 4, 2], np.int32)  # as divisors of the shortest chain
_NUM_SHAPES = 2 + len(_STEPS)
_LEAD_OVER_TREND = 5  # in squared z-scores. A trend that passed for a warm-up would be cut off
_LEAST_NOISE = 0.25  # keeps the spread from outdoing the location where neither has any noise
_LUMP_ALLOWANCE = 0.5


class _Shapes(NamedTuple):
    """Contrasts of length 1 within the chains.

    Attributes:
        weights: `(shape, chain, draw)` for the two halves side by side. One chain may serve all.
        ends: the draw before which each shape ends.
    """

    weights: Array
    ends: Array

    @classmethod
    def of(cls, halves: Series, lengths: Array) -> "_Shapes":
        dtype, early = halves.values.dtype, xp.arange(halves.capacity, dtype=xp.int32)[None]
        time = xp.concatenate([early + 0 * lengths, early + lengths - lengths // 2], axis=1)
        in_use = xp.concatenate([early < lengths // 2] * 2, axis=1)[None]
        stops = xp.maximum(lengths.min() // _STEPS, 1)
        slopes = xp.stack([time, xp.minimum(time, stops[-1])])
        steps = (time[None] < stops[:, None, None]).astype(xp.int32)
        shapes = xp.where(in_use, xp.concatenate([slopes, steps]), 0).astype(dtype)
        means = shapes.sum(axis=2, keepdims=True) / (lengths // 2 * 2).astype(dtype)[None]
        centred = xp.where(in_use, shapes - means, 0)
        squares = (centred**2).sum(axis=(1, 2), keepdims=True)
        weights = centred * xp.rsqrt(squares * (halves.num_chains // 2 // len(lengths)))
        return cls(weights, xp.concatenate([lengths.max()[None], stops[-1:], stops]))

    def of_draws(self, halves: Series) -> Array:
        """How much of each shape the draws have. Its variance is their long-run variance."""
        chains = halves.masked().reshape(halves.num_chains // 2, 2 * halves.capacity)
        if self.weights.shape[1] == 1:
            chains = xp.materialised(chains.sum(axis=0))
        return xp.matmul(self.weights.reshape(_NUM_SHAPES, chains.size), chains.ravel())


def located_drift(variable: Variable, level: Array | float) -> Located:
    """The clearest shape in location or in spread, where its p-value may come near `level`."""
    both = both_scores(variable)
    shapes = _Shapes.of(both[0], variable.raw.ends)
    amounts = xp.stack([shapes.of_draws(halves) for halves in both])
    ratios = (amounts**2).max(axis=1) / xp.stack(rough_variances(variable))

    def test() -> Located:
        def of_one(values: Array, amounts: Array) -> tuple[Array, Array]:
            return _test(both[0].with_values(values), shapes, amounts)

        pvalues, clarity = xp.vmap(of_one)(xp.stack([x.values for x in both]), amounts)
        end = xp.take(shapes.ends, xp.argmax(xp.fmax(clarity[0], clarity[1])))
        return Located.at(xp.minimum(2 * xp.fmin(*pvalues), 1), EVERY_CHAIN, 0, end - 1)

    is_suspect = may_reject(xp.fmax(*ratios), 1, level / (4 * _NUM_SHAPES))
    return if_suspect(is_suspect, test, variable.dtype)


def drift_pvalue(halves: Series, lengths: Array) -> Array:
    """Of any shape in the location of split chains that had these `lengths`."""
    shapes = _Shapes.of(halves, lengths)
    return xp.fmin(_test(halves, shapes, shapes.of_draws(halves))[0], 1)


def _test(halves: Series, shapes: _Shapes, amounts: Array) -> tuple[Array, Array]:
    """The p-value, and how clear each shape is, which tells them apart where p-values underflow.

    The noise is measured in the first halves and in the second, so that a fault in one of them
    cannot excuse itself.
    """
    sides = xp.stack([halves.deviations[0::2], halves.deviations[1::2]])
    noise = xp.vmap(lambda x: LongRun.of(_detrended(halves.one_side(x))))(sides)
    variance, larger = halves.squares.mean, xp.fmax(*noise.variance)
    # Scores are normal unless they are tied. A rare value comes in lumps, as a Poisson count does.
    fourth = halves.with_values(halves.squares.values**2).mean
    kurtosis = xp.maximum(fourth / variance**2 - 3, 0)
    own = noise.variance + xp.minimum(kurtosis, 1) * (larger - noise.variance)
    sizes, repeats = abs(shapes.weights), halves.num_chains // 2 // shapes.weights.shape[1]
    cubes = repeats * (sizes**3).sum(axis=(1, 2))
    lumps = _LUMP_ALLOWANCE * xp.sqrt(kurtosis / variance) * larger * abs(amounts) * cubes
    # Antithetic draws cancel less in a short stretch than they do in the long run.
    edges = repeats * (sizes.max(axis=2) ** 2).sum(axis=1)
    spread = own[:, None] + xp.maximum(variance - own, 0)[:, None] * edges[None] + lumps[None]
    pvalues = noise.pvalue((amounts[None] ** 2 / spread).max(axis=1))
    clarity = amounts**2 / xp.maximum(xp.fmin(*spread), _LEAST_NOISE * variance)
    is_trend = np.arange(_NUM_SHAPES) == 0
    clarity = xp.where(is_trend, clarity + _LEAD_OVER_TREND, clarity)
    return 2 * _NUM_SHAPES * xp.fmin(*pvalues), clarity


def _detrended(chains: Series) -> Series:
    """Without the slope that the chains share. They must be centred."""
    time = xp.arange(chains.capacity, dtype=chains.values.dtype)[None]
    ends = chains.ends.astype(time.dtype)
    time = xp.where(time < ends, time - (ends - 1) / 2, 0)
    slope = xp.sum(chains.values * time) / xp.sum(time**2) * (len(time) / chains.num_chains)
    return chains.with_values(chains.values - slope * time)
