"""Refuse files whose chains repeat each other, by the search that `check` makes.

Only a few variables are looked at, so that the cost is bounded and a memory map stays on disk.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdiag._core.uneven import RaggedSeries
from jaxdiag._ops import on_host
from jaxdiag._verdict.copies import find_copy
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading

_MOST_VALUES = 1 << 19
_FEWEST_VARIABLES, _MOST_VARIABLES = 4, 8
_CANDIDATE_VARIABLES = 1024
_FEWEST_DRAWS = 48
_MOST_ALIGNED = 1 << 20  # draws of one variable, over all pairs of chains

Pair = tuple[int, int]


def refuse_copies(files: Sequence[Reading], first_draw: int) -> None:
    owners = [(file, number) for file in files for number in range(len(file.chains))]
    chains = [file.chains[number][first_draw:] for file, number in owners]
    if not all(chain.size for chain in chains):
        return
    with on_host():
        parts = _parts_to_probe(chains)
        pair = _equal_in_two_files(parts, [file.source for file, _ in owners]) or _copied(parts)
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
    length = max(_MOST_VALUES // (len(chains) * len(columns)), _FEWEST_DRAWS)
    return [np.nan_to_num(np.array(chain[:length, columns], float), copy=False) for chain in chains]


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def _equal_in_two_files(parts: Sequence[np.ndarray], sources: Sequence[str]) -> Pair | None:
    """Files agree by chance only if they are constants or indicators. One may have grown since."""
    seen: dict[bytes, int] = {}
    shared = max(min(map(len, parts)), _FEWEST_DRAWS)
    for index, part in enumerate(x[:shared] for x in parts):
        other = seen.setdefault(part.tobytes(), index)
        if sources[other] != sources[index] and len(np.unique(part, axis=0)) > 2:
            return other, index
    return None


def _copied(parts: Sequence[np.ndarray]) -> Pair | None:
    """Two chains that are copies in their rows, or in half of the variables that look random."""
    lengths: Any = np.array(list(map(len, parts)), np.int32)
    padded = np.zeros((parts[0].shape[1], len(parts), max(lengths.max(), 8)))
    for chain, part in enumerate(parts):
        padded[:, chain, : len(part)] = part.T
    reach = min(len(parts) // 2, max(_MOST_ALIGNED // padded[0].size, 1))

    def search(values: Any) -> Pair | None:
        copy = find_copy(RaggedSeries(values, lengths.min(), lengths=lengths), reach)
        low, high = sorted((int(copy.chain), int(copy.other)))
        return (low, high) if copy.margin > 0 else None

    random = [x for x in padded if _looks_random(x[lengths.argmax(), : lengths.max()])]
    votes = Counter(filter(None, map(search, random)))
    if votes and 2 * votes.total() >= len(random):
        return votes.most_common(1)[0][0]
    if len(random) < 2:
        return None
    # Whole rows tell shuffled draws apart, where each variable alone has too many ties.
    _, rows = np.unique(np.stack(random, axis=2).view(f"V{8 * len(random)}"), return_inverse=True)
    return search(np.random.default_rng(0).random(rows.size)[rows].reshape(padded.shape[1:]))


def _looks_random(chain: np.ndarray) -> bool:
    """Whether it is no constant, clock or short cycle, which sound chains may share."""
    steps = np.diff(chain)
    if not steps.any() or not 0.2 < np.mean(steps[steps != 0] > 0) < 0.8:
        return False
    periods = range(2, min(len(chain) // 4, 65))
    return not any(np.array_equal(chain[period:], chain[:-period]) for period in periods)
