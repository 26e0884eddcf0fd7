"""Which variables a plot shows, and their draws on the host."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
from jax.typing import ArrayLike

from jaxdiag._draws.chains import Chains
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._draws.sampler_columns import divergences
from jaxdiag._draws.selection import labels_of, matching, select
from jaxdiag._util import options
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, to_host
from jaxdiag._util.words import plural
from jaxdiag._verdict.check import check, check_sample
from jaxdiag._verdict.result import Verdict, worst_first
from jaxdiag._verdict.sampler import sampler_report
from jaxdiag.criteria import Criterion

MAX_VARIABLES = 5
_MOST_VARIABLES = 100


class Choice(TypedDict, total=False):
    """The keyword arguments that all plots share."""

    variables: str | Sequence[str] | None
    max_variables: int
    num_draws: ArrayLike | None
    chain_axis: int | None
    draw_axis: int


@dataclass(frozen=True, eq=False)
class Subject:
    """The variables on show.

    Attributes:
        values: their draws, shaped `(chain, draw, variable)`.
        num_candidates: how many variables they were picked from.
        verdict_on_all: the verdict on the candidates, if picking needed one.
        divergent: whether each `(chain, draw)` diverged, if that is known.
    """

    values: np.ndarray
    names: list[str]
    criterion: Criterion
    num_candidates: int
    verdict_on_all: Verdict | None
    divergent: np.ndarray | None
    num_divergent: int

    @property
    def num_chains(self) -> int:
        return self.values.shape[0]

    @property
    def num_draws(self) -> int:
        return self.values.shape[1]

    @property
    def extent(self) -> str:
        shown = plural(self.num_candidates, "variable")
        if len(self.names) < self.num_candidates:
            shown = f"the worst {len(self.names)} of {shown}"
        return f"{plural(self.num_chains, 'chain')} x {plural(self.num_draws, 'draw')}, {shown}"

    @cached_property
    def verdict(self) -> Verdict:
        return self.verdict_after(self.num_draws)

    def verdict_after(self, num_draws: int) -> Verdict:
        return check(self.values, self.criterion, num_draws=num_draws, chain_axis=0)


def subject_of(
    draws: PyTree,
    criterion: Criterion,
    /,
    variables: str | Sequence[str] | None = None,
    max_variables: int = MAX_VARIABLES,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Subject:
    require("matplotlib", "plots")
    most = options.integer("max_variables", max_variables, 1)
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis)
    labels = labels_of(sample, sample.names)
    if not len(labels) or not int(sample.length):
        raise ValueError("There is nothing to plot. Pass at least one draw of one variable.")
    if variables is None:
        positions = np.arange(len(labels))
    else:
        positions = matching(labels, [variables] if isinstance(variables, str) else variables)
    if min(most, len(positions)) > _MOST_VARIABLES:
        raise ValueError(f"A page holds at most {_MOST_VARIABLES} variables. Lower max_variables.")

    num_candidates, verdict = len(positions), None
    if num_candidates > most:
        if variables is None:
            verdict = check_sample(sample, criterion)
        else:
            verdict = check(select(sample, positions), criterion, chain_axis=0)
        positions = positions[worst_first(verdict)[:most]]
    values = np.asarray(select(sample, np.sort(positions)))[:, :, positions.argsort().argsort()]
    holder = sample.holder
    divergent = divergences(holder) if isinstance(holder, Chains) else None
    divergent = None if divergent is None else divergent[:, : values.shape[1]]
    counts = None if holder is None else sampler_report(holder).num_divergent
    num_divergent = 0 if counts is None else int(to_host(counts).sum())
    names = [labels[position] for position in positions.tolist()]
    return Subject(values, names, criterion, num_candidates, verdict, divergent, num_divergent)
