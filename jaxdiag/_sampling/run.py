"""What `sample_until` returns."""

import enum
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI
from jaxdiag._draws.holders import require_single_run
from jaxdiag._sampling import export
from jaxdiag._sampling.tally import NEVER, Info, Tally
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree, is_concrete, to_host
from jaxdiag._util.words import plural, short_name, wrapped
from jaxdiag._verdict.findings import describe_batch
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import sampler_warnings


class Stop(enum.IntEnum):
    """Why a run ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A finished run. Print it for the reason it stopped and the sampler's warnings.

    Every diagnostic takes it in place of draws, and `sample_until` continues it.

    Attributes:
        converged: whether the criterion was met. Divergences do not change it.
        stop: a `Stop` code.
        verdict: the last check, which was of exactly `draws`.
        num_steps: the steps that each chain took.
        thin: the steps between stored draws.
        state, params: the sampler's last state, and the parameters that it was given.
        buffer, num_draws: `(chain, capacity, *event)` leaves, and how many draws are in use.
        info: each chain's mean of the scalar fields of the sampler's `info`, over all steps.
        ebfmi: each chain's E-BFMI over all steps, or None if `info` has no `energy`.
        num_divergent: each chain's divergences, or None if the sampler reports none.
        tally: the running sums that continuing needs. Its layout is internal.
    """

    converged: Array
    stop: Array
    verdict: Verdict
    num_steps: Array
    thin: Array
    state: Any
    params: Any
    buffer: PyTree
    num_draws: Array
    info: Info
    ebfmi: Array | None
    num_divergent: Array | None
    tally: Tally

    def __bool__(self) -> bool:
        # Otherwise `if run:` would always hold.
        return bool(self.converged)

    def __repr__(self) -> str:
        return _describe(self) if is_concrete(self) else "Run(<abstract>)"

    @property
    def draws(self) -> PyTree:
        """The buffer cut to length, as `(chain, draw, *event)` leaves."""
        if isinstance(self.num_draws, jax.core.Tracer):
            raise TypeError(
                "run.draws has no fixed length under jit or vmap. Pass the run itself to a "
                "diagnostic, or use run.buffer with run.num_draws."
            )
        require_single_run(self)
        return jax.tree.map(lambda leaf: leaf[:, : int(self.num_draws)], self.buffer)

    def to_arviz(self) -> Any:
        """An `InferenceData` (ArviZ 0.23) or a `DataTree` (1.x). It needs the extra `arviz`."""
        return export.to_arviz(self.draws, _attributes(self))


def _describe(run: Run) -> str:
    if np.ndim(run.converged):
        return "\n".join([describe_batch("runs", to_host(run.converged)), *_batch_warnings(run)])
    steps, stop = plural(int(run.num_steps), "step"), Stop(int(run.stop))
    headline = {
        Stop.CONVERGED: f"Converged after {steps}",
        Stop.MAX_STEPS: f"Not converged: stopped at max_steps, after {steps}",
        Stop.NON_FINITE: f"Not converged: stopped by a NaN or infinite draw, after {steps}",
    }[stop]
    thinned = f", thinned by {int(run.thin):,}" if run.thin > 1 else ""
    lines = [f"{headline} ({run.verdict._extent()}{thinned})."]
    if stop == Stop.NON_FINITE:
        lines.append(_first_non_finite(run))
    lines += run.verdict._findings()
    if stop == Stop.MAX_STEPS:
        room = " Raise capacity too if the ESS is near the number of stored draws, its limit."
        lines.append(wrapped(f"To go on, resume it with a higher max_steps.{room * bool(thinned)}"))
    total = int(run.num_steps) * run.verdict.num_chains
    divergent, ebfmi = (None if x is None else to_host(x) for x in (run.num_divergent, run.ebfmi))
    return "\n".join([*lines, *map(wrapped, sampler_warnings(total, divergent, ebfmi))])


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


def _attributes(run: Run) -> dict[str, Any]:
    """Only types that NetCDF can store, which rules out booleans and None."""
    per_chain = {"num_divergent": run.num_divergent, "ebfmi": run.ebfmi}
    return {
        "stop": Stop(int(run.stop)).name,
        "num_steps": int(run.num_steps),
        "thin": int(run.thin),
        **{name: to_host(x) for name, x in per_chain.items() if x is not None},
    }
