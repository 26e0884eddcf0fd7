"""After a failure, find the burn-in with which the rest of the draws pass."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._draws.axes import Axes, to_chains_first
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.draws import Draws
from jaxdiag._draws.selection import select
from jaxdiag._util.labels import flatten
from jaxdiag._util.trees import holds_tracers, to_host
from jaxdiag._verdict.chance import draws_to_outgrow_chance
from jaxdiag._verdict.findings import misses_of
from jaxdiag._verdict.measuring import must_fail
from jaxdiag._verdict.sampler import trouble
from jaxdiag._verdict.status import Status
from jaxdiag._verdict.warm_up import SHARES_TO_DROP, shows_warm_up_on_host
from jaxdiag.criteria._base import Rules

# The last is for draws that have hardly any ESS to spare.
_SHARES = (*SHARES_TO_DROP, 0.75, 0.03)
_NUM_SUSPECTS = 4
_NUM_BATCHES, _STANDARD_ERRORS = 40, 4.5  # draws that pass have 10 effective ones in such a batch
_ON_PRECISION = ("ess_", "mcse_", "multi_ess", "khat", "raftery")  # fewer draws cannot meet these


class BurnIn(NamedTuple):
    """What dropping the start of the chains achieves.

    Attributes:
        num_draws: the draws to drop so that the rest pass, or None if no number does.
        advice: the same in words, with the argument that does it.
    """

    num_draws: int | None
    advice: str


def find_burn_in(
    verdict: Any, sample: Draws, passes: Callable[[Draws], bool], allow_divergences: bool
) -> BurnIn | None:
    """None if the start is not to blame. `passes` judges draws as the verdict did."""
    if holds_tracers((verdict, sample.leaves, sample.settings)) or verdict.converged:
        return None
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in sample.leaves):
        return None
    missed = misses_of(verdict)
    if not _may_be_warm_up(verdict, missed, allow_divergences):
        return None
    given = getattr(sample.holder, "num_discarded", None)
    given = np.zeros(sample.num_chains, int) if given is None else given
    lengths, shortest = sample.lengths, int(sample.shortest)
    suspects, rules = _suspects(verdict, missed, sample), Rules.of(verdict.criterion)
    is_located = _is_located(verdict, missed, allow_divergences)
    are_few = 2 * suspects.num_variables < sample.num_variables
    for count in dict.fromkeys(max(int(share * shortest), 1) for share in _SHARES):
        # A burn-in that was given as a share has taken more of the longer chains.
        firsts = count + given.max() - given
        if (firsts >= lengths).any():
            continue
        report = trouble(sample, firsts)
        if report is not None and report.objects(allow_divergences):
            continue
        if not (is_located or _starts_elsewhere(suspects.leaves[0], firsts, lengths)):
            continue
        with jax.disable_jit():
            if are_few and must_fail(_rest(suspects, firsts), rules, sample.num_variables):
                continue
        rest = _rest(sample, firsts)
        has_weight = rest.log_weights is None or np.isfinite(rest.log_weights).any()
        if has_weight and passes(rest):
            return BurnIn(count, _advice(sample, count, int(given.max())))
    return BurnIn(
        None,
        f"No burn-in cures it, of those tried up to {max(_SHARES):.0%}. Warm up and sample for "
        "longer.",
    )


def _may_be_warm_up(verdict: Any, missed: dict[str, np.ndarray], allow_divergences: bool) -> bool:
    """What chance explains is not tried again, or some burn-in would pass by chance as well."""
    status, report = flatten(verdict.status), verdict.sampler
    if (status == Status.COPIED).any() or (report is not None and report.objects(True)):
        return False
    if (status == Status.NON_FINITE).any() or (report and report.objects(allow_divergences)):
        return True
    telling = [x for name, x in missed.items() if not name.startswith(_ON_PRECISION) and x.size]
    return bool(telling) and draws_to_outgrow_chance(verdict, missed) is None


def _is_located(verdict: Any, missed: dict[str, np.ndarray], allow_divergences: bool) -> bool:
    """Whether the fault is tied to certain draws, so that it is gone when they are."""
    return bool(
        (flatten(verdict.status) == Status.NON_FINITE).any()
        or (verdict.sampler is not None and verdict.sampler.objects(allow_divergences))
        or any(missed[name].size for name in missed.keys() & {"not_stuck", "no_outburst"})
        or shows_warm_up_on_host(verdict)
    )


def _starts_elsewhere(values: np.ndarray, firsts: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether some chain's start differs from its own rest, in location or spread.

    A fault that lasts also passes without the start, only because fewer draws cannot show it.
    """
    num_batches = min(max(_NUM_BATCHES // len(firsts), 10), int((lengths - firsts).min()))
    if num_batches < 2:
        return False
    for chains in values.transpose(2, 0, 1):
        parts = [np.split(x[:n], [k]) for x, k, n in zip(chains, firsts, lengths, strict=True)]
        order = np.sort(np.concatenate([rest for _, rest in parts]))
        gaps, variances = [], []
        for start, rest in parts:
            start, rest = (_rank_and_fold(x, order) for x in (start, rest))
            means = [x.mean(axis=0) for x in np.array_split(rest, num_batches)]
            variances.append(np.var(means, axis=0, ddof=1) * len(rest) / num_batches)
            weight = len(start) * len(rest) / (len(start) + len(rest))
            gaps.append((start.mean(axis=0) - rest.mean(axis=0)) ** 2 * weight)
        if (np.max(gaps, axis=0) > _STANDARD_ERRORS**2 * np.mean(variances, axis=0)).any():
            return True
    return False


def _rank_and_fold(draws: np.ndarray, order: np.ndarray) -> np.ndarray:
    ranks = np.searchsorted(order, draws, "left") + np.searchsorted(order, draws, "right")
    return np.column_stack([ranks, abs(ranks - len(order))])


def _suspects(verdict: Any, missed: dict[str, np.ndarray], sample: Draws) -> Draws:
    """A few of the worst variables. While they fail, the others need no check."""
    worst = [rows[:_NUM_SUSPECTS] for rows in missed.values()]
    spoiled = np.flatnonzero(flatten(verdict.status) == Status.NON_FINITE)[:1]
    positions = np.unique(np.concatenate([*worst, spoiled]))
    positions = positions if positions.size else np.zeros(1, int)  # divergences alone fail it
    values = np.asarray(select(sample, positions))
    logs = None if sample.log_weights is None else sample.log_weights[:, : values.shape[1]]
    chosen = Draws.of(values, chain_axis=0)
    return replace(chosen, chain_lengths=sample.chain_lengths, log_weights=logs)


def _rest(sample: Draws, firsts: np.ndarray) -> Draws:
    lengths = sample.lengths - firsts
    is_ragged, length = bool(np.ptp(lengths)), int(lengths.max())

    def cut(leaf: Any, axes: Axes) -> Any:
        leaf = to_host(leaf) if isinstance(leaf, jax.Array) else leaf
        if np.ptp(firsts):
            times = np.minimum(firsts[:, None] + np.arange(length), leaf.shape[axes[1]] - 1)
            moved = to_chains_first(leaf, axes)[np.arange(len(firsts))[:, None], times]
            return moved.transpose(np.argsort(axes))  # type: ignore[arg-type]
        view = _Window(leaf, axes[1] or 0, int(firsts[0]), length)
        return view[(slice(None),) * view.ndim] if isinstance(leaf, np.ndarray) else view

    logs = sample.log_weights
    return replace(
        sample,
        leaves=list(map(cut, sample.leaves, sample.axes)),
        num_draws=None,
        holder=None,
        chain_lengths=lengths.astype(np.int32) if is_ragged else None,
        log_weights=None if logs is None else cut(to_host(logs), (0, 1)),
    )


class _Window:
    """Some draws of an array on disk, which stay there."""

    chunks = None

    def __init__(self, array: Any, axis: int, first: int, length: int) -> None:
        self._array, self._axis, self._draws = array, axis, range(first, first + length)
        self.shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
        self.dtype, self.ndim, self.size = array.dtype, len(self.shape), int(np.prod(self.shape))

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        draws = self._draws[key[self._axis]]
        own = slice(draws.start, draws.stop, draws.step)
        return self._array[(*key[: self._axis], own, *key[self._axis + 1 :])]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[(slice(None),) * self.ndim]


def _advice(sample: Draws, count: int, given: int) -> str:
    if isinstance(sample.holder, Chains):
        instead = " instead, which includes those already discarded" if given else ""
        total = count + given
        return (
            f"Without the first {total:,} draws of each chain, the rest pass. Read them with "
            f"burn_in={total} (--burn-in {total}){instead}."
        )
    index = ":, " * (sample.axes[0][1] or 0) + f"{count}:"
    return (
        f"Without the first {count:,} draws of each chain, the rest pass. Discard that burn-in, "
        f"as with x[{index}]."
    )
