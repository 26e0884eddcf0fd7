"""What the sampler itself warns of."""

import math
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI, ebfmi
from jaxdiag._draws import sampler_columns as columns
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.draws import Draws
from jaxdiag._draws.holders import divergent_draws
from jaxdiag._ops import xp
from jaxdiag._util.batch import indices, member
from jaxdiag._util.trees import PyTree, holds_tracers, to_host
from jaxdiag._util.words import plural, some_of

_STEPS_FOR_EBFMI = 30  # in fewer, some of many healthy chains fall under the limit by chance
# Many chains make far more draws than the 4 x 1,000 of a customary run, and so more divergences.
_STEPS_PER_DIVERGENCE = 4000
_TOLERATED = (
    f" That is under 1 in {_STEPS_PER_DIVERGENCE:,}, which 4 chains would seldom have seen."
)
_OF_DIVERGENCES = (
    " The draws may be biased, and running longer will not help. Raise the target acceptance "
    "rate, or reparameterise."
)
_OF_LOW_EBFMI = " The sampler explores the tails poorly. Reparameterise."


def are_too_many(num_divergent: Any, num_steps: Any, is_lockstep: bool) -> Any:
    """Whether the chains' divergences, in so many steps of them all, rule out a pass."""
    return num_divergent.sum(axis=-1) > (num_steps // _STEPS_PER_DIVERGENCE if is_lockstep else 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SamplerReport:
    """The steps of all chains, and each chain's divergences and E-BFMI, or None if not reported.

    Attributes:
        faults: what else a run saw of its steps, in words.
        is_faulty: whether that rules out a pass, which is also known under `jit`.
        has_fault: in a batch, whose `faults` are those of all its runs, which are each run's own.
    """

    num_steps: Any
    num_divergent: Any
    ebfmi: Any
    faults: tuple[str, ...] = field(default=(), metadata={"static": True})
    is_faulty: Any = None
    is_lockstep: bool = field(default=False, metadata={"static": True})
    has_fault: Any = None

    @property
    def own_faults(self) -> tuple[str, ...]:
        flags = self.has_fault
        return self.faults if flags is None else tuple(compress(self.faults, to_host(flags)))

    @property
    def has_diverged(self) -> bool:
        return self.num_divergent is not None and bool(self._are_too_many(to_host))

    def _are_too_many(self, convert: Any) -> Any:
        return are_too_many(convert(self.num_divergent), convert(self.num_steps), self.is_lockstep)

    def objects(self, allow_divergences: bool) -> Any:
        """Whether the report rules out a pass. It may be traced."""
        convert = xp.asarray if holds_tracers(self) else to_host
        found = np.False_ if self.is_faulty is None else convert(self.is_faulty)
        if allow_divergences or self.num_divergent is None:
            return found
        return found | self._are_too_many(convert)

    def warnings(self, with_advice: bool = True, place: str = "") -> list[str]:
        """What a longer run cannot cure. `place` is a sentence on where the divergences are."""
        found, num_steps = [], int(self.num_steps)
        count, notes = (
            0 if self.num_divergent is None else int(to_host(self.num_divergent).sum()),
            [],
        )
        percent = float(f"{100 * count / max(num_steps, 1):.2g}")
        share = f"in {plural(num_steps, 'step')} ({percent:g}%)"
        if self.has_diverged:
            found.append((f"{plural(count, 'divergence')} {share}.{place}", _OF_DIVERGENCES))
        elif count:
            notes.append(f"{plural(count, 'divergence')} {share}.{_TOLERATED}")
        ebfmi = np.empty(0) if self.ebfmi is None else to_host(self.ebfmi)
        low = np.flatnonzero(ebfmi < LOW_EBFMI)
        is_chance = self.is_lockstep and 2 * low.size < ebfmi.size
        if low.size and not is_chance and num_steps >= _STEPS_FOR_EBFMI * ebfmi.size:
            chains = some_of((f"chain {chain} ({ebfmi[chain]:.2f})" for chain in low), low.size, 4)
            found.append((f"E-BFMI is under {LOW_EBFMI} in {chains}.", _OF_LOW_EBFMI))
        warnings = (f"Warning: {fact}{advice * with_advice}" for fact, advice in found)
        return [*self.own_faults, *warnings, *notes]


@runtime_checkable
class Witness(Protocol):
    """Has seen every step of the sampler, as a `Run` has, and not only the stored draws."""

    def _sampler_report(self) -> SamplerReport: ...

    def _hidden(self) -> PyTree:
        """Per component, whether thinning dropped steps that are unlike the stored draws."""


def sampler_report(holder: Any) -> SamplerReport:
    """What a `Run`, a `Chains` or NumPyro's `MCMC` object knows of its sampler."""
    if isinstance(holder, Chains):
        energy, lengths = columns.energy(holder), holder.num_draws
        num_steps = math.prod(holder.values.shape[:2]) if lengths is None else int(lengths.sum())
        if energy is None or lengths is None:
            fractions = None if energy is None else ebfmi(energy, chain_axis=0)
        else:
            own = (ebfmi(x[:n], chain_axis=None) for x, n in zip(energy, lengths, strict=True))
            fractions = np.stack(list(own))
        counts, is_faulty = columns.num_divergent(holder), np.True_ if holder.faults else None
        faults, is_lockstep = tuple(holder.faults), holder.num_superchains is not None
        return SamplerReport(num_steps, counts, fractions, faults, is_faulty, is_lockstep)
    if isinstance(holder, Witness):
        return holder._sampler_report()
    fields = holder.get_extra_fields(group_by_chain=True) if hasattr(holder, "sampler") else {}
    flags = fields.get("diverging")
    if flags is None:
        return SamplerReport(0, None, None)
    energy = fields.get("energy")
    fractions = None if energy is None else ebfmi(energy, chain_axis=0)
    counts = (flags if holds_tracers(flags) else to_host(flags)).sum(axis=1)
    return SamplerReport(flags.size, counts, fractions)


def with_like_reports(results: list[Any], runs: list[Witness]) -> list[Any]:
    """The verdicts or summaries of some runs, with one structure, so that they can be stacked."""
    if all(result.sampler is None for result in results):
        return results
    reports = [x.sampler or _untroubled(run) for x, run in zip(results, runs, strict=True)]
    faults = tuple(dict.fromkeys(fault for report in reports for fault in report.faults))

    def alike(report: SamplerReport) -> SamplerReport:
        flags = np.array([fault in report.faults for fault in faults]) if faults else None
        return replace(report, faults=faults, has_fault=flags)

    return [replace(x, sampler=alike(own)) for x, own in zip(results, reports, strict=True)]


def _untroubled(run: Witness) -> SamplerReport:
    """Any divergences that it had lie outside the draws in use."""
    report = run._sampler_report()
    return replace(report, num_divergent=jax.tree.map(np.zeros_like, report.num_divergent))


def warnings_of_batch(reports: SamplerReport | None, batch: tuple[int, ...]) -> list[str]:
    """Which runs have any. Each has its own figures, which would be too many to print."""
    if reports is None:
        return []
    is_troubled = np.zeros(batch, bool)
    for index in np.ndindex(batch):
        own = member(reports, batch, index)
        is_troubled[index] = bool(own.warnings() or own.objects(False))
    count = plural(int(is_troubled.sum()), "run")
    text = f"Warning: the sampler reports trouble in {count}: {indices(is_troubled)}."
    return [f"{text} Pick one with [i] for its details."] * bool(is_troubled.any())


def trouble(sample: Draws, first: Any = 0) -> SamplerReport | None:
    """The report of the sampler that made the draws, unless it is known to hold no warning.

    Divergences count if they lie among the draws in use, from each chain's `first` on.
    """
    if sample.holder is None:
        return None
    report = _of_draws_in_use(sampler_report(sample.holder), sample, first)
    if holds_tracers(report):
        findings = report.num_divergent, report.ebfmi, report.is_faulty
        return report if jax.tree.leaves(findings) else None
    return report if report.warnings() or report.objects(False) else None


def _of_draws_in_use(report: SamplerReport, sample: Draws, first: Any) -> SamplerReport:
    # A traced run has no statistics of single draws, so all its divergences count.
    if report.num_divergent is None or holds_tracers(sample.holder):
        return report
    if (flags := divergent_draws(sample.holder)) is None:
        return report
    lengths = sample.length if sample.chain_lengths is None else sample.chain_lengths
    lib: Any = xp if holds_tracers((flags, lengths)) else np
    flags = (flags if holds_tracers(flags) else to_host(flags)) > 0
    time, first, lengths = (
        np.arange(flags.shape[1]),
        np.reshape(first, (-1, 1)),
        lib.asarray(lengths).reshape(-1, 1),
    )
    in_use = lib.broadcast_to((time >= first) & (time < lengths), flags.shape)
    # Subtracting keeps what a stated total knows beyond the flags, as of thinned steps.
    totals = report.num_divergent if lib is xp else to_host(report.num_divergent)
    counts = lib.maximum(totals - (flags & ~in_use).sum(axis=1), 0)
    held = sample.holder.num_draws if isinstance(sample.holder, Chains) else None
    num_unused = (flags.size if held is None else held.sum()) - in_use.sum()
    steps_per_draw = int(getattr(sample.holder, "thin", 1))
    num_steps = lib.maximum(lib.asarray(report.num_steps) - steps_per_draw * num_unused, 0)
    return replace(report, num_steps=num_steps, num_divergent=counts)
