"""The HDF5 backend of emcee, whose walkers are read as chains."""

from typing import Any

import numpy as np

from jaxdiag.io._formats import hdf5
from jaxdiag.io._formats.labelled import component_names
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading


def is_emcee(group: Any) -> bool:
    return "iteration" in group.attrs and "chain" in list(group)


def read_emcee(source: str, group: Any, memory: MemoryBudget) -> Reading:
    _, datasets = hdf5.members(source, group)
    chain, log_prob = datasets["chain"], datasets.get("log_prob")
    # Room is reserved ahead of sampling, so later steps may never have been written.
    num_steps = int(hdf5.attribute(group, "iteration"))
    if num_steps == 0 or chain.size == 0:
        raise refusal(
            source, "it holds no draws, as emcee has not saved a step. Wait for the sampler."
        )
    shapes_agree = log_prob is None or log_prob.shape == chain.shape[:2]
    if chain.ndim != 3 or not 0 < num_steps <= len(chain) or not shapes_agree:
        raise refusal(
            source,
            f"its chain has shape {chain.shape}, which does not fit its log_prob or its "
            f"{num_steps:,} steps of (walker, parameter). Save the run again.",
        )

    def by_walker(dataset: Any) -> np.ndarray:
        hdf5.reserve(source, dataset, (num_steps, *dataset.shape[1:]), memory)
        return np.ascontiguousarray(dataset[:num_steps].swapaxes(0, 1), dtype=np.float64)

    memory.reserve(source, names=chain.shape[2])
    return Reading(
        source,
        chains=by_walker(chain),
        names=component_names("x", [range(chain.shape[2])]),
        stats={} if log_prob is None else {"log_prob": by_walker(log_prob)},
        remarks=["Read emcee's walkers as chains."],
        holds_burn_in=True,
    )
