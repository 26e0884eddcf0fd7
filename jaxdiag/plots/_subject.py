"""Which variables a plot shows, and their draws on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxdiag._diagnostics.divergences import divergence_sources_of
from jaxdiag._diagnostics.ebfmi import ebfmi
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._draws.holders import divergent_draws, energies
from jaxdiag._draws.selection import labels_of, matching, select, selected
from jaxdiag._util import options
from jaxdiag._util.labels import flatten
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, to_host
from jaxdiag._util.words import plural
from jaxdiag._verdict.check import check, check_sample
from jaxdiag._verdict.result import Verdict, chains_by_draws, worst_first
from jaxdiag._verdict.sampler import sampler_report, trouble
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
        whole: their draws, shaped `(chain, draw, variable)`, of which each chain has `lengths`.
        log_weights: they count in the verdicts. Draws are shown as they were sampled.
        picked_by: how they were picked, in words.
        num_candidates: how many variables they were picked from.
        verdict_on_all: what `check` says of the candidates, if the plot shows that.
        divergent: whether each `(chain, draw)` diverged, if that is known.
    """

    whole: np.ndarray
    lengths: np.ndarray
    log_weights: np.ndarray | None
    names: list[str]
    picked_by: str
    criterion: Criterion
    num_candidates: int
    verdict_on_all: Verdict | None
    divergent: np.ndarray | None
    num_divergent: int

    @property
    def num_chains(self) -> int:
        return len(self.lengths)

    @property
    def num_draws(self) -> int:
        """Those of the shortest chain."""
        return int(self.lengths.min())

    @property
    def values(self) -> np.ndarray:
        """The draws up to the shortest chain's end."""
        return self.whole[:, : self.num_draws]

    @property
    def in_use(self) -> np.ndarray:
        return np.arange(self.whole.shape[1]) < self.lengths[:, None]

    @property
    def extent(self) -> str:
        shown = plural(self.num_candidates, "variable")
        if len(self.names) < self.num_candidates:
            shown = self.picked_by.format(len(self.names), shown)
        return f"{chains_by_draws(self.num_chains, 0, self.lengths, None)}, {shown}"

    def extent_if_cut(self, what: str = "cut") -> str:
        """`extent`, for panels that need chains of one length."""
        return self.extent + f", {what} to {self.num_draws:,} draws" * bool(np.ptp(self.lengths))

    @cached_property
    def verdict(self) -> Verdict:
        return self.verdict_after(self.whole.shape[1])

    def verdict_after(self, num_draws: int) -> Verdict:
        # The first draws may all be without weight, which `check` would refuse.
        logs = None if self.log_weights is None else self.log_weights.clip(-1e30)
        lengths = np.minimum(self.lengths, num_draws)
        return check(self.whole, self.criterion, log_weights=logs, num_draws=lengths, chain_axis=0)


def subject_of(
    draws: PyTree,
    criterion: Criterion,
    by_divergences: bool = False,
    judge: Callable[[Draws], Verdict] | None = None,
    /,
    variables: str | Sequence[str] | None = None,
    max_variables: int = MAX_VARIABLES,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Subject:
    """Of too many variables it picks the worst by `criterion`, or those where divergences lie.

    A plot that shows the verdict passes a `judge`, which then does the picking too.
    """
    require("matplotlib", "plots")
    most = options.integer("max_variables", max_variables, 1)
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    labels = labels_of(sample, sample.names)
    if not len(labels) or not int(sample.length):
        raise ValueError("There is nothing to plot. Pass at least one draw of one variable.")
    if variables is None:
        positions = np.arange(len(labels))
    else:
        positions = matching(labels, [variables] if isinstance(variables, str) else variables)
    if min(most, len(positions)) > _MOST_VARIABLES:
        raise ValueError(f"A page holds at most {_MOST_VARIABLES} variables. Lower max_variables.")

    lengths = sample.lengths
    in_use = np.arange(lengths.max()) < lengths[:, None]
    divergent = None if (flags := divergent_draws(sample.holder)) is None else to_host(flags)
    divergent = None if divergent is None else (divergent[:, : lengths.max()] > 0) & in_use
    num_candidates, verdict, picked_by = len(positions), None, "the worst {} of {}"
    if judge or num_candidates > most:
        candidates = sample if variables is None else selected(sample, variables, sample.names)
        verdict = judge(candidates) if judge else None
    if num_candidates > most:
        if by_divergences and divergent is not None and divergent.any():
            distances = flatten(divergence_sources_of(candidates, flags))
            order, picked_by = np.argsort(-distances, kind="stable"), "the {} most divergent of {}"
        else:
            order = worst_first(check_sample(candidates, criterion) if verdict is None else verdict)
        positions = positions[order[:most]]
    whole = np.asarray(select(sample, np.sort(positions)))[:, : lengths.max()]
    counts = None if (report := trouble(sample)) is None else report.num_divergent
    return Subject(
        whole=whole[:, :, positions.argsort().argsort()],
        lengths=lengths,
        log_weights=None if sample.log_weights is None else sample.log_weights[:, : lengths.max()],
        names=[labels[position] for position in positions.tolist()],
        picked_by=picked_by,
        criterion=criterion,
        num_candidates=num_candidates,
        verdict_on_all=verdict,
        divergent=divergent,
        num_divergent=0 if counts is None else int(to_host(counts).sum()),
    )


def energies_of(
    draws: PyTree,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
    **of_variables: Any,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each chain's energies and E-BFMI. A choice of variables has no bearing on them."""
    require("matplotlib", "plots")
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="lengths")
    is_bare = sample.holder is None and sample.event_shapes == ((),)
    matrix = jax.tree.leaves(sample.chains_first())[0] if is_bare else energies(sample.holder)
    if matrix is None:
        raise ValueError(
            "These draws have no energies. Give a run or a file of Hamiltonian Monte Carlo, or a "
            "(chain, draw) array of them. NumPyro's MCMC needs extra_fields=('energy',)."
        )
    chains = [row[:n] for row, n in zip(to_host(matrix), sample.lengths, strict=True)]
    # A run has also seen the steps that thinning dropped.
    reported = sampler_report(sample.holder).ebfmi if num_draws is None else None
    fractions = [ebfmi(x) for x in chains] if reported is None else to_host(reported)
    return chains, np.array(fractions, float)
