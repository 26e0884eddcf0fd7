"""The route that feeds draws on the host to one compiled program, a piece at a time.

Draws on disk need this. Those in memory gain from it too: XLA shares each small kernel among the
cores, which wait for each other, while here every core has its own variables. The pieces have a
fixed width, so the program serves any number of variables.
"""

from typing import Any

import jax
import numpy as np

from jaxdiag._draws.sample import Sample
from jaxdiag._execute.compiled import measure_compiled
from jaxdiag._execute.pieces import Advance, in_pieces, width_for
from jaxdiag._execute.results import home_of, without_guards
from jaxdiag._execute.route import COST_OF_COMPILING, default_device
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops.blocks import ACCELERATOR_BLOCK, Schedule
from jaxdiag._util.trees import holds_tracers

# In draws. A thread's block stays in its own core's cache, and a piece is worth a call.
_BLOCK = 2**16
_PIECE = 2**18


def measure_streamed(
    statistic: Statistic,
    sample: Sample,
    operands: tuple[Any, ...],
    advance: Advance,
    with_room: bool,
) -> Any:
    is_traced = holds_tracers((sample.num_draws, operands))  # tracers must stay in this thread
    device = home_of(sample.leaves) or default_device()
    is_on_cpu = device.platform == "cpu" and not is_traced
    is_x64, dtype = jax.dtypes.canonicalize_dtype(float) == np.float64, sample.dtype
    capacity = _with_room(sample) if with_room else sample.capacity
    num_draws = np.int32(sample.length) if with_room else sample.num_draws
    width = width_for(_PIECE if is_on_cpu else ACCELERATOR_BLOCK, sample, capacity)
    schedule = Schedule(block_size=_BLOCK if is_on_cpu else None)
    if not is_on_cpu:
        width = min(width, 1 << sample.num_variables.bit_length())

    def one_piece(views: list[np.ndarray]) -> Any:
        piece = np.zeros((sample.num_chains, capacity, width), dtype)
        if count := sum(view.shape[2] for view in views):
            np.concatenate(views, 2, piece[:, : sample.capacity, :count], casting="unsafe")
        own = Sample([piece], None, [(0, 1, 2)], num_draws)
        # Each thread has its own settings.
        with jax.enable_x64(is_x64), jax.default_device(device), without_guards():
            results = measure_compiled(statistic, own, operands, schedule)
            # A view of a result would keep the piece alive.
            return results if is_traced else jax.tree.map(np.array, results)

    return in_pieces(one_piece, sample, width, advance, use_threads=is_on_cpu)


def _with_room(sample: Sample) -> int:
    """The next of the lengths 2, 3, 4, 6, 8, 12, ..., unless padding costs more than compiling."""
    step = 1 << max((sample.capacity - 1).bit_length() - 2, 0)
    spare = -sample.capacity % step
    is_cheap = spare * sample.num_chains * sample.num_variables < 2 * COST_OF_COMPILING
    return sample.capacity + spare * is_cheap
