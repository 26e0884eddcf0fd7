"""Tests of the ranks of true values, which should be uniform and owe nothing to the data."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jaxdiag._core.ecdf_band import level_of, pointwise_tail

NUM_RANKS = 99  # draws of each fit, so that a rank has 100 values
SHARES = np.arange(1, 20) / 20
_MOST_COMPONENTS, _FITS_PER_COMPONENT = 10, 5


class Band(NamedTuple):
    """The fewest and the most ranks that may lie under each of `SHARES`."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, num_fits: int, level: float) -> "Band":
        counts, tail = stats.binom(num_fits, SHARES), pointwise_tail(SHARES, level)
        return cls(counts.ppf(tail), counts.isf(tail))


def counts_below(ranks: np.ndarray) -> np.ndarray:
    """From `(fit, quantity)` ranks, `(share, quantity)`."""
    return np.stack([(ranks < round(share * (NUM_RANKS + 1))).sum(axis=0) for share in SHARES])


def ecdf_pvalues(ranks: np.ndarray) -> np.ndarray:
    """For each quantity, the level of the widest band that its ECDF leaves."""
    counts, law = counts_below(ranks), stats.binom(len(ranks), SHARES[:, None])
    return level_of(SHARES, np.minimum(law.cdf(counts), law.sf(counts - 1)).min(axis=0))


def dependence_pvalues(ranks: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Whether the leading components of the `(fit, column)` data predict each quantity's rank.

    They do if the fits ignore the data, which no likelihood in the fitted model could then show.
    """
    if (n := len(ranks)) < 2 * _FITS_PER_COMPONENT or not data.size:
        return np.ones(ranks.shape[1])
    scores = _scores(ranks) - _scores(ranks).mean(axis=0)
    features = special.ndtri((stats.rankdata(np.nan_to_num(data), axis=0) - 0.5) / n)
    axes, sizes, _ = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    count = min(_MOST_COMPONENTS, n // _FITS_PER_COMPONENT, (sizes > 1e-6 * sizes[0]).sum())
    with np.errstate(invalid="ignore"):
        explained = np.sum((axes[:, :count].T @ scores) ** 2, axis=0) / np.sum(scores**2, axis=0)
    return np.nan_to_num(stats.beta.sf(explained, count / 2, (n - 1 - count) / 2), nan=1)


def shape_of(ranks: np.ndarray) -> str:
    """How the posteriors of one quantity are off, by the clearer of its ranks' place and spread."""
    scores = _scores(ranks)
    shift, spread = scores.mean(), (scores.var() - _scores(np.arange(NUM_RANKS + 1)).var()) / 2**0.5
    if abs(shift) > abs(spread):
        return f"shifted {'down' if shift > 0 else 'up'}"
    return "too narrow" if spread > 0 else "too wide"


def _scores(ranks: np.ndarray) -> np.ndarray:
    return special.ndtri((ranks + 0.5) / (NUM_RANKS + 1))
