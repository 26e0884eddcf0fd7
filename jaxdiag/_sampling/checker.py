"""The checks of a run that the host drives: compiled, or in NumPy on just the draws in use."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._draws.sample import Sample
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling import stages
from jaxdiag._sampling.live import Figures
from jaxdiag._sampling.stages import LARGE_BUFFER, Plan
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.check import check_sample
from jaxdiag._verdict.measuring import must_fail
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Criterion, Rules, VariableRule

_NEVER_WORTH_COMPILING = 2**22  # numbers stored, when the sampler is costly to compile as well
_NUMPY_IS_SLOWER_BY = 5
_NUM_SUSPECTS = 4


@dataclass(frozen=True)
class Checker:
    """Which way a check goes depends only on its number of draws, so a resumed run repeats it.

    Attributes:
        most_on_host: the draws per chain up to which NumPy is the quicker.
        has_sizes: whether the compiled check has to spare the unused slots itself.
    """

    plan: Plan
    criterion: Criterion
    rules: Rules
    most_on_host: float
    has_sizes: bool

    @classmethod
    def of(
        cls, plan: Plan, criterion: Criterion, size: int, is_on_cpu: bool, is_hasty: bool
    ) -> "Checker":
        """For a buffer of `size` numbers. `is_hasty` says that compiling is the larger cost."""
        rules, most = Rules.of(criterion), -1.0
        suits_host = is_on_cpu and all(isinstance(x, VariableRule) for x in rules.values())
        if suits_host and is_hasty and size <= _NEVER_WORTH_COMPILING:
            most = math.inf
        elif suits_host and size > LARGE_BUFFER:
            most = plan.capacity / _NUMPY_IS_SLOWER_BY
        return cls(plan, criterion, rules, most, not suits_host)

    def __call__(self, walk: Walk, clock: Clock, is_final: bool) -> tuple[Verdict | None, Figures]:
        """Unless `is_final`, a verdict that fails is None. `clock` is `walk`'s, in NumPy."""
        first, end = clock.slots_kept(self.plan.discard)
        if end - first > self.most_on_host:
            verdict, figures = self.compiled(walk, is_final)
            return verdict if is_final or verdict.converged else None, figures
        draws = jax.tree.map(lambda x: np.asarray(x)[:, first : max(end, first + 1)], walk.stored)
        sample = Sample.of(draws, int(end - first), 0, warn=False)
        is_large = sample.size > LARGE_BUFFER
        # A large check that keeps coming back earns a program, as in `check`. A small one must not.
        with nullcontext() if is_large else jax.disable_jit():
            if not is_final and self._has_a_failure(sample):
                return None, Figures()
            verdict = check_sample(sample, self.criterion)
            figures = (
                Figures.of(verdict, draws, clock.num_steps) if self.plan.progress else Figures()
            )
        verdict = replace(verdict, criterion=None)  # type: ignore[arg-type]
        return verdict if is_final or verdict.converged else None, figures

    def compiled(self, walk: Walk, is_final: bool) -> tuple[Verdict, Figures]:
        """It knows nothing of the sampler, so all runs of one shape share the program."""
        static = self.plan.discard, self.plan.progress, self.has_sizes
        return run_compiled(_check, static, walk.clock, walk.stored, self.rules, np.bool_(is_final))

    def _has_a_failure(self, sample: Sample) -> bool:
        """Most checks fail, and then mostly in the components whose half-chains differ most."""
        if sample.num_variables <= 4 * _NUM_SUSPECTS or sample.length < 4:
            return False
        with jax.disable_jit():
            suspects = Sample.of(_least_mixed(sample.leaves), None, 0, warn=False)
            return must_fail(suspects, self.rules, sample.num_variables)


def _check(discard: float, progress: bool, has_sizes: bool, *operands: Any) -> Any:
    def check(clock: Clock, stored: PyTree, rules: Rules, is_final: Array) -> Any:
        draws, num_draws = Walk(clock, None, stored, None).kept(discard)  # type: ignore[arg-type]
        judge = stages.judge_what_is_used if has_sizes else stages.judge
        verdict = judge(draws, num_draws, rules, is_final)
        return verdict, Figures.of(verdict, draws, clock.num_steps) if progress else None

    return with_auto_axes(check, *operands)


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
