"""What the sampler itself warns of."""

import numpy as np

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI
from jaxdiag._util.words import plural, some_of

_STEPS_FOR_EBFMI = 30  # in fewer, some of many healthy chains fall under the limit by chance


def sampler_warnings(
    num_steps: int, divergent: np.ndarray | None, ebfmi: np.ndarray | None
) -> list[str]:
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
