"""Find chains that repeat each other. Copies agree perfectly, which would pass for convergence.

Only a few variables are looked at, so that the cost is bounded and a memory map stays on disk.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading

_MOST_VALUES = 1 << 19
_FEWEST_VARIABLES, _MOST_VARIABLES = 4, 16
_CANDIDATE_VARIABLES = 1024
_WINDOW = 12  # moves
# Fewer can agree by chance. A move of a discrete variable tells much less.
_FEWEST_MATCHES, _FEWEST_DISCRETE_MATCHES = 20, 100
_FEWEST_STEP_SIZES = 16  # of a variable that is not discrete
_MULTIPLIERS = np.uint64(0x9E3779B97F4A7C15) ** np.arange(1, 65, dtype=np.uint64)


class _Probe(NamedTuple):
    """Some variables of all chains, end to end."""

    values: np.ndarray  # (row, variable)
    chain: np.ndarray  # of each row


def refuse_copies(files: Sequence[Reading], first_draw: int) -> None:
    owners = [(file, number) for file in files for number in range(len(file.chains))]
    chains = [file.chains[number][first_draw:] for file, number in owners]
    if not all(chain.size for chain in chains):
        return
    with np.errstate(all="ignore"):
        parts = _parts_to_probe(chains)
        numbers = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        probe = _Probe(np.concatenate(parts), numbers)
        pair = (
            _equal_in_two_files(parts, [file.source for file, _ in owners])
            or _same_rows(probe)
            or _same_path(probe)
        )
    if pair is None:
        return
    (original_file, original), (file, copy) = (owners[index] for index in pair)
    if pair[0] == pair[1]:
        raise refusal(
            file.source, f"its chain {copy} holds the same draws twice over. Give each draw once."
        )
    raise refusal(
        file.source,
        f"its chain {copy} has the same draws as chain {original} of {original_file.source}, "
        "rounding and order aside. Give each chain once, and each its own seed.",
    )


def _parts_to_probe(chains: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The first draws of each chain, in evenly spaced variables among those that move."""
    first = chains[0]
    candidates = _spread(np.arange(first.shape[1]), _CANDIDATE_VARIABLES)
    sample = first[np.ix_(_spread(np.arange(len(first)), 32), candidates)]
    if (moves := np.fmax.reduce(sample) > np.fmin.reduce(sample)).any():
        candidates = candidates[moves]
    affordable = max(_MOST_VALUES // sum(map(len, chains)), _FEWEST_VARIABLES)
    columns = _spread(candidates, min(affordable, _MOST_VARIABLES))
    length = max(_MOST_VALUES // (len(chains) * len(columns)), 4 * _WINDOW)
    return [np.nan_to_num(np.array(chain[:length, columns], float), copy=False) for chain in chains]


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def _equal_in_two_files(
    parts: Sequence[np.ndarray], sources: Sequence[str]
) -> tuple[int, int] | None:
    """Whole files agree by chance only if they are constants or indicators, however short."""
    seen: dict[bytes, int] = {}
    for index, part in enumerate(parts):
        other = seen.setdefault(part.tobytes(), index)
        if sources[other] != sources[index] and len(np.unique(_hashes(part))) > 2:
            return other, index
    return None


def _same_rows(probe: _Probe) -> tuple[int, int] | None:
    """Two chains that visit the same points in any order, as after thinning or shuffling."""
    keys = _hashes(probe.values)
    arrivals = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    chain = probe.chain[arrivals]
    left, right = (chain[side] for side in _equal_pairs(keys[arrivals]))
    visits = np.bincount(chain)
    # Chains that come back to their own points also meet each other's.
    comes_back = np.bincount(left[left == right], minlength=len(visits)) > visits / 100
    for pair, count in _frequent(_FEWEST_MATCHES, left[left != right], right[left != right]):
        if count >= 0.9 * visits[[*pair]].min() and not comes_back[[*pair]].any():
            return pair[0], pair[1]
    return None


def _same_path(probe: _Probe) -> tuple[int, int] | None:
    """Two chains that share a stretch, at any offset, in half of the variables that look random."""
    found = [_shared_stretches(series, probe.chain) for series in probe.values.T]
    random = [pairs for pairs in found if pairs is not None]
    votes = Counter(pair for pairs in random for pair in pairs)
    return next((pair for pair, count in votes.items() if 2 * count >= len(random)), None)


def _shared_stretches(series: np.ndarray, chain: np.ndarray) -> set[tuple[int, int]] | None:
    """The pairs of chains with the same moves. None for a constant, a clock or a cycle."""
    steps = np.diff(series)
    steps = steps[steps != 0]
    if len(steps) < _WINDOW + _FEWEST_MATCHES or not 0.2 < np.mean(steps > 0) < 0.8:
        return None
    # A grid of half a typical move is too coarse for rounding to matter.
    sizes = np.abs(_spread(steps, 1000))
    cells = np.rint(2 * series / np.median(sizes)) + 0.0
    moves = np.flatnonzero(np.diff(cells))
    if len(moves) <= _WINDOW:
        return None
    stays = _hashes(np.column_stack([cells[moves[1:]], np.diff(moves)]))
    keys = sliding_window_view(stays, _WINDOW) @ _MULTIPLIERS[2:][:_WINDOW]
    starts = moves[: len(keys)]
    left, right = (starts[side] for side in _equal_pairs(keys))
    is_discrete = len(np.unique(np.round(sizes / np.median(sizes), 2))) < _FEWEST_STEP_SIZES
    # A chain that is pasted in twice repeats half of its windows, and a cycle repeats more.
    if np.sum(chain[left] == chain[right]) > (0.1 if is_discrete else 0.6) * len(keys):
        return None
    windows = np.bincount(chain[starts])
    fewest = _FEWEST_DISCRETE_MATCHES if is_discrete else _FEWEST_MATCHES
    as_left, as_right = np.bincount(chain[left]), np.bincount(chain[right])
    offsets = _frequent(fewest, chain[left], chain[right], right - left)
    # Chains that swing from side to side match by chance too, but at many offsets or short ones.
    return {
        (one, other)
        for (one, other, offset), count in offsets
        if count >= max(windows[[one, other]].min() / 10, 0.9 * min(as_left[one], as_right[other]))
        and offset >= count
    }


def _hashes(rows: np.ndarray) -> np.ndarray:
    bits = np.ascontiguousarray(rows, np.float64).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(32))) * _MULTIPLIERS[: rows.shape[1]]
    return (mixed ^ (mixed >> np.uint64(29))).sum(axis=1)


def _equal_pairs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of keys that come again, and of the next time that they do."""
    ordered = np.sort(keys)  # far quicker than argsort, and as a rule nothing repeats
    repeated = np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))
    order = repeated[np.argsort(keys[repeated], kind="stable")]
    is_pair = keys[order[1:]] == keys[order[:-1]]
    return order[:-1][is_pair], order[1:][is_pair]


def _frequent(fewest: int, *columns: np.ndarray) -> Iterator[tuple[list[int], int]]:
    """The combinations of values that occur often enough, with their counts."""
    shape = [column.max(initial=0) + 1 for column in columns]
    codes, counts = np.unique(np.ravel_multi_index(columns, shape), return_counts=True)
    combinations = np.transpose(np.unravel_index(codes[counts >= fewest], shape))
    return zip(combinations.tolist(), counts[counts >= fewest].tolist(), strict=True)
