"""The checks of a run that the host drives. They take the route that `check` would."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdiag._draws.sample import Sample
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._ops import on_host
from jaxdiag._sampling import scores
from jaxdiag._sampling.buffer import rotated
from jaxdiag._sampling.conclusion import Checks, Findings, calls_user
from jaxdiag._sampling.live import Figures
from jaxdiag._sampling.stages import LARGE_BUFFER, first_screened
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.shares import floor_share
from jaxdiag._util.trees import PyTree, to_host
from jaxdiag._verdict.measuring import must_fail, verdict_fields
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.warm_up import shows_warm_up_on_host
from jaxdiag.criteria._base import Rules

_NUM_SUSPECTS = 4


@dataclass(frozen=True)
class Checker:
    """Its methods take the walk's `clock` in NumPy.

    Attributes:
        is_on_cpu: whether NumPy can see the draws where they lie.
    """

    checks: Checks
    is_on_cpu: bool

    def screen(self, walk: Walk, clock: Clock, is_final: bool) -> Verdict | None:
        """Unless `is_final`, it is None if a few components show that it fails."""
        end = int(clock.num_stored)
        shares = self.checks.shares
        first = floor_share(shares[0], end)
        if len(shares) > 1:
            first = int(self._call(first_screened, (shares,), walk.stored, np.int32(end)))
        sample = self._sample(walk.stored, first, end)
        if not is_final and self.is_on_cpu and self._has_a_failure(sample):
            return None
        return self._judge(sample, self.checks.screen)

    def confirm(self, walk: Walk, clock: Clock, screened: Verdict) -> Findings:
        end, stored_scores, pvalue = int(clock.num_stored), walk.record.scores, None
        verdict = self._without_warm_up(walk.stored, end) if self.checks.confirms else screened
        first = end - int(verdict.num_draws)
        if stored_scores is not None:
            known = max(
                first, int(self._call(scores.first_known, (), stored_scores, np.int32(end)))
            )
            kept = self._from(stored_scores, known, end)
            with self._route_for(kept.size):
                pvalue = scores.score_pvalue(kept, end - known)
        return Findings(verdict, np.int32(first), screened.converged, pvalue)  # type: ignore[arg-type]

    def figures(self, walk: Walk, clock: Clock, verdict: Verdict) -> Figures:
        end = int(clock.num_stored)
        draws = self._from(walk.stored, end - int(verdict.num_draws), end)
        with self._route_for(sum(x.size for x in jax.tree.leaves(draws))):
            return Figures.of(verdict, draws, clock.num_steps)

    def kept(self, stored: PyTree, first: int) -> PyTree:
        """The whole buffer, with the slot `first` in front."""
        return (
            run_compiled(_with_auto_axes, (rotated, ()), stored, np.int32(first))
            if first
            else stored
        )

    def _without_warm_up(self, stored: PyTree, end: int) -> Verdict:
        """The verdict from the first share that leaves no warm-up, or else on all draws."""
        verdicts = []
        for share in self.checks.shares:
            sample = self._sample(stored, floor_share(share, end), end)
            verdicts.append(self._judge(sample, self.checks.rules))
            if not shows_warm_up_on_host(verdicts[-1]):
                return verdicts[-1]
        return verdicts[0]

    def _judge(self, sample: Sample, rules: Rules) -> Verdict:
        with self._route_for(sample.size):
            fields: dict[str, Any] = verdict_fields(sample, rules) | {"criterion": None}
        return Verdict(**fields, num_chains=sample.num_chains)

    def _sample(self, stored: PyTree, first: int, end: int) -> Sample:
        return Sample.of(self._from(stored, first, end), end - first, 0)

    def _from(self, stored: PyTree, first: int, end: int) -> PyTree:
        if not self.is_on_cpu:  # its shape stays, and so does the program
            return self.kept(stored, first)
        return jax.tree.map(lambda x: np.asarray(x)[:, first : max(end, first + 1)], stored)

    def _call(self, function: Any, static: tuple[Any, ...], *operands: Any) -> Any:
        if not self.is_on_cpu:
            return to_host(run_compiled(_with_auto_axes, (function, static), *operands))
        with on_host():
            return function(*static, *jax.tree.map(np.asarray, operands))

    def _route_for(self, size: int) -> AbstractContextManager[Any]:
        """A small check always takes NumPy, so that a resumed run repeats it to the last digit."""
        is_small = self.is_on_cpu and size <= LARGE_BUFFER and not calls_user(self.checks.rules)
        return jax.disable_jit() if is_small else nullcontext()

    def _has_a_failure(self, sample: Sample) -> bool:
        """Most checks fail, and then mostly in the components whose half-chains differ most."""
        if sample.num_variables <= 4 * _NUM_SUSPECTS or sample.length < 4:
            return False
        with jax.disable_jit():
            suspects = Sample.of(_least_mixed(sample.leaves), None, 0)
            return must_fail(suspects, self.checks.screen, sample.num_variables)


def _with_auto_axes(function: Any, static: tuple[Any, ...], *operands: Any) -> Any:
    return with_auto_axes(partial(function, *static), *operands)


def _least_mixed(leaves: list[np.ndarray]) -> list[np.ndarray]:
    flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in leaves]
    scores = list(map(_share_between_halves, flat))
    lowest = np.sort(np.concatenate(scores))[-_NUM_SUSPECTS]
    rows = map(partial(_highest, lowest), scores)
    return [x[:, :, own] for x, own in zip(flat, rows, strict=True)]


def _highest(lowest: float, scores: np.ndarray) -> np.ndarray:
    return np.flatnonzero(scores >= lowest)[:_NUM_SUSPECTS]


def _share_between_halves(draws: np.ndarray) -> np.ndarray:
    few = draws[:, :: max(1, draws.shape[1] // 16)].astype(np.float32)
    halves = np.array_split(draws, 2, axis=1)
    with np.errstate(all="ignore"):
        means = np.concatenate([x.mean(axis=1, dtype=np.float32) for x in halves])
        return np.nan_to_num(means.var(axis=0) / few.var(axis=(0, 1)), posinf=0)
