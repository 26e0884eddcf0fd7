"""What the sampler's own columns say: divergences, tree-depth hits and E-BFMI."""

from typing import NamedTuple

import numpy as np

from jaxdiag._draws import sampler_columns as columns
from jaxdiag._draws.chains import Chains
from jaxdiag._util.words import plural
from jaxdiag._verdict.sampler import sampler_warnings


class SamplerReport(NamedTuple):
    """Counts over all chains, and E-BFMI by chain. None means that the files do not tell."""

    divergences: int | None
    tree_depth_hits: int | None
    ebfmi: np.ndarray | None
    warnings: list[str]

    def in_brief(self) -> list[str]:
        """A line that tells a healthy sampler from one of which nothing is known."""
        counts = {"divergence": self.divergences, "tree-depth hit": self.tree_depth_hits}
        facts = [plural(count, noun) for noun, count in counts.items() if count is not None]
        if self.ebfmi is not None and not np.isnan(self.ebfmi).all():
            facts.append(f"lowest E-BFMI {np.nanmin(self.ebfmi):.2f}")
        return [f"  Sampler: {', '.join(facts)}"] if facts else []


def sampler_report(chains: Chains) -> SamplerReport:
    num_steps = chains.values.shape[0] * chains.values.shape[1]
    divergent, hits = columns.divergences(chains), columns.depth_limit_hits(chains)
    energy = columns.energy(chains)
    fractions = None if energy is None else _ebfmi(energy)
    num_divergent, num_hits = (None if x is None else int(x.sum()) for x in (divergent, hits))
    warnings = sampler_warnings(num_steps, divergent, fractions)
    if num_hits:
        limit = "" if chains.max_tree_depth is None else f" of {chains.max_tree_depth}"
        warnings.append(
            f"Warning: {num_hits:,} of {plural(num_steps, 'step')} reached the tree depth limit"
            f"{limit}. That costs efficiency, not validity. Raise the limit, or reparameterise."
        )
    return SamplerReport(num_divergent, num_hits, fractions, warnings)


def _ebfmi(energy: np.ndarray) -> np.ndarray:
    """`jaxdiag.ebfmi` in NumPy, because compiling it would be a sixth of a short run."""
    with np.errstate(all="ignore"):
        offsets = energy - energy[:, :1]
        return np.sum(np.diff(offsets) ** 2, axis=1) / (energy.shape[1] * offsets.var(axis=1))
