"""Autocovariances with divisor `n`, each chain centred on its own mean."""

from jax import Array

from jaxdiag._core.series import Series
from jaxdiag._ops import xp
from jaxdiag._util.sizes import fast_size

_ODD_FACTORS = (1, 3, 5, 9, 15, 125)


def autocovariance(series: Series, num_lags: int | None = None) -> Array:
    """The autocovariance at lags 0 to `num_lags - 1`, by default all, averaged over chains."""
    num_lags = series.capacity if num_lags is None else num_lags
    odd, shift = fast_size((series.capacity + num_lags + 1) // 2, _ODD_FACTORS)
    size = 2 * odd << shift  # even, which a real FFT wants
    spectra = xp.rfft(series.deviations, size)
    power = series.per_draw(xp.materialised(spectra.real**2 + spectra.imag**2))
    return xp.fft.irfft(power, size)[:num_lags]
