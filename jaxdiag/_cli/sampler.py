"""What the sampler's own columns say: divergences, tree-depth hits and E-BFMI."""

from typing import NamedTuple

import numpy as np

from jaxdiag._draws import sampler_columns as columns
from jaxdiag._draws.chains import Chains
from jaxdiag._util.words import plural
from jaxdiag._verdict.sampler import sampler_report


class SamplerFacts(NamedTuple):
    """Counts over all chains, and E-BFMI by chain. None means that the files do not tell.

    `warnings` are those that the verdict does not give.
    """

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


def sampler_facts(chains: Chains) -> SamplerFacts:
    report = sampler_report(chains)
    num_steps, divergent = report.num_steps, report.num_divergent
    fractions = None if report.ebfmi is None else np.asarray(report.ebfmi)
    hits, warnings = columns.depth_limit_hits(chains), []
    num_divergent, num_hits = (None if x is None else int(x.sum()) for x in (divergent, hits))
    if num_hits:
        limit = "" if chains.max_tree_depth is None else f" of {chains.max_tree_depth}"
        warnings.append(
            f"Warning: {num_hits:,} of {plural(num_steps, 'step')} reached the tree depth limit"
            f"{limit}. That costs efficiency, not validity. Put the parameters on similar scales."
        )
    return SamplerFacts(num_divergent, num_hits, fractions, warnings)
