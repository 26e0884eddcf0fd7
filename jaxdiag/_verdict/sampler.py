"""What the sampler itself warns of."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI, ebfmi
from jaxdiag._draws import sampler_columns as columns
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.sample import Sample
from jaxdiag._util.trees import PyTree, holds_tracers, to_host
from jaxdiag._util.words import plural, some_of

_STEPS_FOR_EBFMI = 30  # in fewer, some of many healthy chains fall under the limit by chance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SamplerReport:
    """The steps of all chains, and each chain's divergences and E-BFMI, or None if not reported.

    Attributes:
        doubts: what else a run saw of its steps, in words.
    """

    num_steps: Any
    num_divergent: Any
    ebfmi: Any
    doubts: tuple[str, ...] = field(default=(), metadata={"static": True})

    def warnings(self) -> list[str]:
        per_chain = (None if x is None else to_host(x) for x in (self.num_divergent, self.ebfmi))
        return [*self.doubts, *_warnings(int(self.num_steps), *per_chain)]


@runtime_checkable
class Witness(Protocol):
    """Has seen every step of the sampler, as a `Run` has, and not only the stored draws."""

    def _sampler_report(self) -> SamplerReport: ...

    def _hidden(self) -> PyTree:
        """Per component, whether thinning dropped steps that are unlike the stored draws."""


def sampler_report(holder: Any) -> SamplerReport:
    """What a `Run`, a `Chains` or NumPyro's `MCMC` object knows of its sampler."""
    if isinstance(holder, Chains):
        energy, num_steps = columns.energy(holder), math.prod(holder.values.shape[:2])
        fractions = None if energy is None else ebfmi(energy, chain_axis=0)
        return SamplerReport(num_steps, columns.num_divergent(holder), fractions)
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


def trouble(sample: Sample) -> SamplerReport | None:
    """The report of the sampler that made the draws, unless it is known to hold no warning."""
    if sample.holder is None:
        return None
    report = sampler_report(sample.holder)
    if holds_tracers(report):
        return None if report.num_divergent is None and report.ebfmi is None else report
    return report if report.warnings() else None


def _warnings(num_steps: int, divergent: np.ndarray | None, ebfmi: np.ndarray | None) -> list[str]:
    """What a longer run cannot cure, from figures per chain. `num_steps` counts all chains."""
    warnings = []
    if divergent is not None and (count := int(divergent.sum())):
        warnings.append(
            f"Warning: {plural(count, 'divergence')} in {plural(num_steps, 'step')} "
            f"({100 * count / num_steps:.2g}%). The draws may be biased, and running longer will "
            "not help. Raise the target acceptance rate, or reparameterise."
        )
    is_reliable = ebfmi is not None and num_steps >= _STEPS_FOR_EBFMI * ebfmi.size
    if ebfmi is not None and is_reliable and (low := np.flatnonzero(ebfmi < LOW_EBFMI)).size:
        chains = some_of((f"chain {chain} ({ebfmi[chain]:.2f})" for chain in low), low.size, 4)
        warnings.append(
            f"Warning: E-BFMI is under {LOW_EBFMI} in {chains}. The sampler explores the tails "
            "poorly. Reparameterise."
        )
    return warnings
