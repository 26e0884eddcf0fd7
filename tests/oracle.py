"""The modern diagnostics of one `(chain, draw)` matrix, written plainly in float64 NumPy."""

import numpy as np
from scipy import signal, stats


def split(x):
    x, half = np.asarray(x, float), x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def scores(x):
    ranks = stats.rankdata(x).reshape(x.shape)
    return stats.norm.ppf((ranks - 3 / 8) / (x.size + 1 / 4))


def rhat_basic(x):
    x = split(x)
    n = x.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((n - 1) / n + x.mean(axis=1).var(ddof=1) / x.var(axis=1, ddof=1).mean())


def _ranked(x):
    """Normal scores of the split draws, with the halves joined up again."""
    return np.hstack(np.split(scores(split(x)), 2))


def rhat(x):
    x = np.asarray(x, float)
    return np.fmax(rhat_basic(_ranked(x)), rhat_basic(_ranked(np.abs(x - np.median(x)))))


def ess(x):
    x = split(x)
    if np.ptp(x) == 0:
        return np.nan
    n, centred = x.shape[1], x - x.mean(axis=1, keepdims=True)
    c = np.mean([signal.correlate(row, row)[n - 1 :] / n for row in centred], axis=0)
    rho = 1 - (c[0] * n / (n - 1) - c) / (c[0] + x.mean(axis=1).var(ddof=1))
    rho[0], k, total, lowest = 1, 0, 0.0, np.inf
    while (pair := rho[2 * k] + rho[2 * k + 1]) > 0 and 2 * k < n - 5:
        lowest = min(lowest, pair)
        total, k = total + 2 * lowest, k + 1
    tau = total - 1 + (rho[2 * k] if rho[2 * k] > 0 or pair >= 0 else 0) if k else 2
    return x.size / max(tau, 1 / np.log10(x.size))


def ess_bulk(x):
    return ess(_ranked(x))


def ess_tail(x):
    tails = np.fmin(*(ess(x <= np.quantile(np.asarray(x, float), p)) for p in (0.05, 0.95)))
    return ess_bulk(x) if np.isnan(tails) else tails
