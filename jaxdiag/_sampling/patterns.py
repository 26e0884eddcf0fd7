"""What the draws of a failed run show of its cause. It all runs in NumPy."""

from typing import Any

import numpy as np

from jaxdiag._draws.sampler_columns import NUM_LEAPFROGS

_MOST_ON_A_RIDGE = 100
_PINNED = 0.02  # the share of a variable's variance that the others leave unexplained
_LEAST_TO_FIT = 20
_MOST_GROUPS = 4
_USUAL_DEPTH = 10


def groups_of_chains(draws: np.ndarray) -> list[np.ndarray]:
    """The chains of one variable, parted at the widest gaps between their means."""
    means, spread = draws.mean(axis=1), np.median(draws.std(axis=1))
    order = np.argsort(means)
    gaps = np.diff(means[order])
    widest = np.argsort(-gaps)[: _MOST_GROUPS - 1]
    cuts = np.sort(widest[gaps[widest] >= min(spread, gaps.max())])
    return [np.sort(group) for group in np.split(order, cuts + 1)]


def separation(draws: np.ndarray) -> float:
    """The range of the chains' means, in sds within a chain."""
    return np.ptp(draws.mean(axis=1)) / draws.std(axis=1).mean()


def ridge_among(draws: np.ndarray, may_be_derived: bool) -> np.ndarray:
    """Which `(chain, draw, variable)` draws wander far while a sum or product of them stays put.

    If they `may_be_derived`, what holds to the last digit is a definition, and no fault.
    """
    size = min(_MOST_ON_A_RIDGE, draws.shape[0] * draws.shape[1] // _LEAST_TO_FIT)
    if min(size, draws.shape[2]) < 2 or draws.shape[1] < _LEAST_TO_FIT:
        return np.empty(0, int)
    values, eps = draws[:, :, :size].astype(float), np.finfo(draws.dtype).eps * may_be_derived
    logs = np.log(np.maximum(abs(values), np.finfo(float).tiny))
    on_sum = _are_pinned(values, eps * abs(values).max(axis=(0, 1)))
    return np.flatnonzero(on_sum if on_sum.any() else _are_pinned(logs, eps))


def _are_pinned(values: np.ndarray, rounding: Any) -> np.ndarray:
    # Slow chains correlate by chance, so each half of the run tests what the other suggests.
    sd = np.maximum(values.std(axis=(0, 1)), 1e-150)
    halves = [x.reshape(-1, len(sd)) for x in np.array_split(values / sd, 2, axis=1)]
    left = np.zeros(len(sd))
    for fitted, tested in (halves, halves[::-1]):
        precision = np.linalg.inv(np.cov(fitted.T) + 1e-13 * np.eye(len(sd)))
        residuals = (tested - fitted.mean(axis=0)) @ precision / np.diag(precision)
        left = np.maximum(left, np.mean(residuals**2, axis=0))
    # A few chains that hardly move lie on some plane, whatever the posterior.
    moves_along = left * sd**2 < 10 * _PINNED * values.var(axis=1).mean(axis=0)
    is_telling = moves_along | ((left < 1e-8) & (len(sd) < len(values)))
    return (left < _PINNED) & is_telling & (np.sqrt(left) * sd >= rounding)


def is_still_arriving(draws: np.ndarray) -> bool:
    """Whether most chains of one variable began far from where they all spent the later half."""
    early, late = draws[:, : -(-draws.shape[1] // 10)], draws[:, draws.shape[1] // 2 :]
    distance = np.median(abs(early.mean(axis=1) - late.mean()))
    return len(draws) > 1 and bool(distance > 3 * late.std())


def depth_limit_hits(stats: dict[str, Any], limit: int | None) -> tuple[float, int]:
    """The share of the draws whose tree was as deep as it may be, and that depth."""
    lengths = next((stats[x] for x in NUM_LEAPFROGS if x in stats), None)
    if lengths is None or not lengths.size:
        return 0.0, 0
    longest = int(lengths.max())
    if "is_turning" in stats and "is_divergent" in stats:  # BlackJAX's NUTS, whatever its limit
        return np.mean(~(stats["is_turning"] | stats["is_divergent"])), longest.bit_length()
    limit = max(_USUAL_DEPTH, longest.bit_length()) if limit is None else limit
    return np.mean(lengths == 2**limit - 1), limit
