"""A run in words: why it stopped, and what the sampler warns of."""

import numpy as np

from jaxdiag._core.sharding import to_host
from jaxdiag._core.words import plural, some_of
from jaxdiag._diagnostics.ebfmi import LOW_EBFMI
from jaxdiag._report.text import Labels, flatten, short_name
from jaxdiag._report.verdict import describe_batch, extent, findings, wrapped
from jaxdiag._sampling.run import Run, Stop
from jaxdiag._sampling.tally import NEVER

_STEPS_FOR_EBFMI = 30  # in fewer, some of many healthy chains fall under the limit by chance


def describe_run(run: Run) -> str:
    if np.ndim(run.converged):
        return "\n".join([describe_batch("runs", to_host(run.converged)), *_batch_warnings(run)])
    steps, stop = plural(int(run.num_steps), "step"), Stop(int(run.stop))
    headline = {
        Stop.CONVERGED: f"Converged after {steps}",
        Stop.MAX_STEPS: f"Not converged: stopped at max_steps, after {steps}",
        Stop.NON_FINITE: f"Not converged: stopped by a NaN or infinite draw, after {steps}",
    }[stop]
    thinned = f", thinned by {int(run.thin):,}" if run.thin > 1 else ""
    lines = [f"{headline} ({extent(run.verdict, len(Labels(run.verdict.status)))}{thinned})."]
    if stop == Stop.NON_FINITE:
        lines.append(_first_non_finite(run))
    lines += findings(run.verdict)
    if stop == Stop.MAX_STEPS:
        room = " Raise capacity too if the ESS is near the number of stored draws, its limit."
        lines.append(wrapped(f"To go on, resume it with a higher max_steps.{room * bool(thinned)}"))
    total = int(run.num_steps) * run.verdict.num_chains
    divergent, ebfmi = (None if x is None else to_host(x) for x in (run.num_divergent, run.ebfmi))
    return "\n".join([*lines, *map(wrapped, sampler_warnings(total, divergent, ebfmi))])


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


def _first_non_finite(run: Run) -> str:
    steps = flatten(run.tally.first_non_finite, 1)
    chain, component = np.unravel_index(steps.argmin(), steps.shape)
    name = short_name(Labels(run.tally.first_non_finite, 1)[component])
    affected = plural(int((steps != NEVER).any(axis=1).sum()), "chain")
    return (
        f"  The first was in {name}, chain {chain}, at step {steps.min():,}; {affected} affected."
    )


def _batch_warnings(runs: Run) -> list[str]:
    troubles = {
        "divergences": None if runs.num_divergent is None else to_host(runs.num_divergent) > 0,
        f"an E-BFMI under {LOW_EBFMI}": None
        if runs.ebfmi is None
        else to_host(runs.ebfmi) < LOW_EBFMI,
    }
    return [
        f"Warning: {plural(int(flags.any(axis=-1).sum()), 'run')} had {trouble}."
        for trouble, flags in troubles.items()
        if flags is not None and flags.any()
    ]
