"""Does a chain repeat a pattern at a fixed lag, as walkers that were written in turn do?"""

import numpy as np
from jax import Array

from jaxdiag._core.places import Located
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp
from jaxdiag._util.sizes import fast_size

_BAND = 64  # frequencies, of which every other one is independent
_LINE = 80  # times the median of its band. A chain with so sharp a resonance has a tiny ESS
_LEAST_SPIKE = 0.1


def located_period(variable: Variable) -> Located:
    """The first chain's autocorrelation at its period, or 0 without one, in location or spread.

    The place holds the lag. Two things give it away that a sound chain lacks, however antithetic:
    a correlation far above those of all shorter lags, and a line in the spectrum.
    """
    halves = [series.deviations[:2] for series in (variable.scores, variable.folded_scores)]
    correlations, lags = xp.vmap(_period)(xp.stack(halves))
    best = xp.argmax(correlations)
    return Located.at(xp.take(correlations, best), 0, 0, xp.take(lags, best))


def _period(halves: Array) -> tuple[Array, Array]:
    odd, shift = fast_size(halves.shape[1], (1, 3, 5))
    size, num_lags = 2 * odd << shift, max(halves.shape[1] // 3, 4)
    spectra = xp.rfft(halves, size)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
    covariances = xp.fft.irfft(power, size)[: num_lags + 1]
    rho = covariances[1:] / covariances[0]
    # Among a few rare events, two lie at the same distance by chance.
    noise = xp.sqrt((halves**4).sum()) / (halves**2).sum()
    highest_before = -xp.cummin(-abs(rho))[1:-1]
    has_spike = (rho[2:] > 2 * highest_before + _LEAST_SPIKE + 4 * noise).any()
    peaks = xp.where((rho[1:-1] > rho[:-2]) & (rho[1:-1] >= rho[2:]), rho[1:-1], 0)
    # The multiples of the period are about as high.
    index = xp.argmax((peaks > 0) & (peaks >= peaks.max() - 3 * noise))
    is_found = has_spike | _has_line(power)
    return xp.where(is_found, xp.take(peaks, index), 0), index.astype(xp.int32) + 2


def _has_line(power: Array) -> Array:
    """The lowest frequencies are left out: what lies there is slowness or a drift."""
    num_bands = power.size // _BAND - 1
    if num_bands < 1:
        return np.False_  # type: ignore[return-value]
    bands = xp.sort(power[-num_bands * _BAND :].reshape(num_bands, _BAND), axis=1)
    return (bands[:, -1] > _LINE * bands[:, _BAND // 2]).any()
