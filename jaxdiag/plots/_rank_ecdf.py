"""Each chain's distribution of ranks, in a band that mixed chains leave one time in twenty.

Säilynoja, Bürkner and Vehtari (2022), Statistics and Computing 32(32). They thin the chains. Here
the lines keep every draw, and the band is that of the thinned chains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdiag._core.ecdf_band import pointwise_tail
from jaxdiag._diagnostics.autocorrelation import autocorrelation_time
from jaxdiag._util.words import plural
from jaxdiag.plots._chain_panels import rising_order
from jaxdiag.plots._style import GREY, Axes, by_chain, is_blank, note
from jaxdiag.plots._subject import Subject

_LEVEL = 0.05
_MOST_POINTS = 100
_FEWEST_EFFECTIVE = 10  # per chain. With fewer, the band holds whatever the chains do
_SHARES_FOR_TIME = np.array([0.05, 0.2, 0.5, 0.8, 0.95])
_CHAINS_FOR_TIME = 16


class RankEcdf(NamedTuple):
    """At each of some `shares` of all draws, how much more of each chain lies below, and limits."""

    shares: np.ndarray
    lines: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_too_slow: bool

    @property
    def num_outside(self) -> int:
        return int(((self.lines < self.low) | (self.lines > self.high)).any(axis=1).sum())


def rank_ecdf(axes: Sequence[Axes], subject: Subject) -> None:
    for index, ax in enumerate(axes):
        ax.set(xlabel="rank among all chains (%)", ylabel="ECDF less expected")
        if (ecdf := rank_ecdf_of(subject.values[:, :, index])) is None:
            is_blank(
                ax, np.empty(0), "needs two chains" if subject.num_chains == 1 else "undefined"
            )
            continue
        x = 100 * ecdf.shares
        ax.fill_between(x, ecdf.low, ecdf.high, color=GREY, alpha=0.25, lw=0, label="95% band")
        by_chain(ax, x, ecdf.lines, linewidth=1.2)
        ax.set_xlim(0, 100)
        findings = ["too few effective draws"] * ecdf.is_too_slow
        if ecdf.num_outside:
            findings.append(
                f"{ecdf.num_outside:,} of {plural(subject.num_chains, 'chain')} outside"
            )
        if findings:
            note(ax, ", ".join(findings))


def rank_ecdf_of(values: np.ndarray) -> RankEcdf | None:
    """Of a `(chain, draw)` matrix, or None if its ranks say nothing."""
    from scipy.stats import hypergeom  # slow to import

    if (order := rising_order(values)) is None:
        return None
    m, n = values.shape
    ranks = order.argsort().reshape(m, n)
    cuts = np.unique(np.linspace(0, m * n, _MOST_POINTS + 1).round())
    shares = cuts / (m * n)
    lines = np.stack([np.searchsorted(np.sort(own), cuts) for own in ranks]) / n - shares
    effective = n / np.interp(shares, _SHARES_FOR_TIME, _typical_times(ranks / (m * n)))
    thinned = effective.clip(min(_FEWEST_EFFECTIVE, n), n).astype(int)
    below = (shares * m * thinned).round().clip(1, m * thinned - 1)
    counts = hypergeom(m * thinned, thinned, below)
    # Two chains are mirror images, and so only one chance to stray.
    tail = pointwise_tail(shares[1:-1], _LEVEL / (1 if m == 2 else m))
    ends = counts.ppf(tail) - 0.5, counts.isf(tail) + 0.5
    low, high = (np.where(shares % 1, (end - below / m) / thinned, 0) for end in ends)
    return RankEcdf(shares, lines, low, high, bool(effective.min() < _FEWEST_EFFECTIVE))


def _typical_times(shares: np.ndarray) -> np.ndarray:
    """The median chain's, because one that strays or sticks must not widen the band."""
    flags = shares.T[:, :_CHAINS_FOR_TIME, None] < _SHARES_FOR_TIME
    times = np.asarray(autocorrelation_time(flags, chain_axis=None))
    return np.median(np.fmax(times, 1), axis=0)
