"""What `check` returns."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxdiag._util.batch import member
from jaxdiag._util.grid import as_html
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree, is_concrete, to_host
from jaxdiag._util.words import plural, span, wrapped
from jaxdiag._verdict.findings import describe_batch, findings
from jaxdiag._verdict.sampler import SamplerReport, with_like_reports
from jaxdiag._verdict.status import WORST_FIRST, Status, severity
from jaxdiag._verdict.table import verdict_table
from jaxdiag.criteria import BulkEss, Rhat
from jaxdiag.criteria._base import Criterion, Rules
from jaxdiag.criteria._weights import ReliableWeights

ONE_CHAIN = "One chain is compared only with itself, so a missed mode cannot show. Run several."
_FAULTY = "The run that made these draws has found a fault in them. Print the run."
_DIVERGENT = (
    "Divergences fail the check. To accept them, pass allow_divergences=True (--allow-divergences)."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """The result of `check`. Print it to learn what failed, by how much, and what to try.

    `jd.table` shows every statistic and p-value. That of a batch of runs has leading axes, and
    `verdicts[i]` is one of them.

    Attributes:
        converged: one boolean, usable in a `while_loop`. It also counts what `sampler` reports.
        status: a `Status` code per component, in a tree like the draws.
        values: each statistic by name: a tree like the draws, or one number for the whole model.
        limits: the lowest and the highest value that passes, by the same names.
        num_draws: the draws per chain that were judged, or those of the shortest chain.
        sampler: the divergences, E-BFMI and faults that came with the draws, if there is trouble.
        chain_lengths: the draws of each chain, if they differ.
        places: for tests that locate a fault, the chain (-1 for all), first draw and last draw that
            look worst, along the first axis of each leaf.
    """

    converged: Array
    status: PyTree
    values: dict[str, PyTree]
    limits: dict[str, Array]
    num_draws: Array
    num_chains: int = field(metadata={"static": True})
    criterion: Criterion = field(metadata={"static": True})
    sampler: SamplerReport | None = None
    chain_lengths: Array | None = None
    places: dict[str, PyTree] | None = None
    # What `check` found by trying. It is no field, so that all verdicts keep one structure.
    _burn_in: ClassVar[Any] = None

    @property
    def khat(self) -> Array | None:
        """The Pareto k-hat of the importance weights, if there are any."""
        names = (name for name, x in Rules.of(self.criterion).items() if x == ReliableWeights())
        return next((jax.tree.leaves(self.values[name])[0] for name in names), None)

    _alike = staticmethod(with_like_reports)

    def __getitem__(self, index: Any) -> "Verdict":
        return member(self, np.shape(self.converged), index)

    def __bool__(self) -> bool:
        # Otherwise `if check(draws):` would always hold.
        return bool(self.converged)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Verdict(<abstract>)"
        if np.ndim(self.converged):
            return describe_batch("verdicts", to_host(self.converged))
        remarks = [ONE_CHAIN] * (self.num_chains == 1) + self._warnings()
        return "\n".join([self._headline(), *self._findings(), *map(wrapped, remarks)])

    def _repr_html_(self) -> str | None:
        return as_html(repr(self), verdict_table(self)) if is_concrete(self) else None

    def _headline(self) -> str:
        return f"{'Converged' if self.converged else 'Not converged'}: {self._extent()}."

    def _extent(self) -> str:
        extent = chains_by_draws(self.num_chains, self.num_draws, self.chain_lengths, self.khat)
        return f"{extent} x {plural(len(Labels(self.status)), 'variable')}"

    def _with(self, burn_in: Any) -> "Verdict":
        object.__setattr__(self, "_burn_in", burn_in)
        return self

    @property
    def _passes_later(self) -> bool:
        return self._burn_in is not None and self._burn_in.num_draws is not None

    def _findings(self, with_advice: bool = True) -> list[str]:
        if not int(self.num_draws):
            return ["There are no draws."]
        # A longer run, which most rules advise, is no cure for divergences.
        has_diverged = self.sampler is not None and self.sampler.has_diverged
        with_advice &= self._passes_later or not (self.converged or has_diverged)
        return findings(self, with_advice)

    def _warnings(self) -> list[str]:
        if (report := self.sampler) is None:
            return []
        present = np.unique(flatten(self.status))
        worst = next((x for x in WORST_FIRST if x in present), None)
        is_sound = worst == Status.PASSED
        is_only_cause = bool(
            is_sound and report.has_diverged and not (self.converged or report.objects(True))
        )
        with_advice = not self._passes_later
        is_unexplained = bool(report.objects(True)) and not report.own_faults
        return [
            *[_FAULTY] * is_unexplained,
            *report.warnings(with_advice),
            *[_DIVERGENT] * (is_only_cause and with_advice),
        ]


def chains_by_draws(num_chains: int, num_draws: Any, chain_lengths: Any, khat: Any) -> str:
    """Such as "4 chains x 800 to 1,000 weighted draws"."""
    lengths = np.ravel(to_host(num_draws if chain_lengths is None else chain_lengths)).tolist()
    noun = ("draw" if khat is None else "weighted draw") + "s" * (max(lengths) != 1)
    return f"{plural(num_chains, 'chain')} x {span(lengths)} {noun}"


def worst_first(verdict: Verdict) -> np.ndarray:
    """The components of a verdict on R-hat and ESS, by how far they are from the usual limits."""
    names = "rhat" if "rhat" in verdict.values else "rhat_nested", "ess_bulk", "ess_tail"
    rhat, bulk, tail = (flatten(verdict.values[name]) for name in names)
    return np.lexsort((-shortfall(rhat, bulk, tail), severity(flatten(verdict.status))))


def shortfall(rhat: np.ndarray, bulk: np.ndarray, tail: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.fmax((rhat - 1) / (Rhat.max - 1), BulkEss.min / np.fmin(bulk, tail))
