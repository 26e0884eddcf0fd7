"""Measure the variables a block at a time, on all cores.

The library loops over blocks inside one program, as it must under `jit`. Here the program is one
block of a fixed width. It compiles sooner, fits any model with these numbers of chains and draws,
and never needs a copy of draws that are on disk.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxdiag._core.blocks import CPU_BLOCK
from jaxdiag._core.measure import Grouping, Kernel, measure
from jaxdiag._core.sample import Sample

_WIDEST_BLOCK = 256
_MOST_VALUES_AT_ONCE = 2**22


def measure_in_parallel(
    kernel: Kernel, sample: Sample, *operands: Any, report: Callable[[int], None]
) -> tuple[Grouping, list[Any]]:
    """`measure` for one `(chain, draw, variable)` array. `report` gets the number done."""
    (values,) = sample.leaves
    num_chains, num_draws, total = values.shape
    width = block_width(num_chains, num_draws)

    def one_block(start: int) -> Any:
        block = np.zeros((num_chains, num_draws, width), values.dtype)
        count = min(width, total - start)
        block[:, :, :count] = values[:, :, start : start + count]
        with jax.enable_x64(True):  # each thread has its own setting
            _, (results,) = measure(kernel, Sample.of(block, chain_axis=0), *operands)
        return jax.tree.map(lambda x: np.asarray(x)[..., :count].copy(), results)

    pieces = [one_block(0)]  # alone, or every thread would compile
    room = _MOST_VALUES_AT_ONCE // (num_chains * num_draws * width)
    with ThreadPoolExecutor(max(1, min(_num_cores(), room))) as pool:
        try:
            for piece in pool.map(one_block, range(width, total, width)):
                report(len(pieces) * width)
                pieces.append(piece)
        finally:
            pool.shutdown(cancel_futures=True)
    report(total)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *pieces)
    return Grouping(sample.treedef, sample.event_shapes, ((0,),)), [joined]


def block_width(num_chains: int, num_draws: int) -> int:
    return max(1, min(CPU_BLOCK // (num_chains * num_draws), _WIDEST_BLOCK))


def _num_cores() -> int:
    # A batch job may be given a few of the machine's many cores.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
