"""The route that feeds draws on the host to one compiled program, a piece at a time.

Draws on disk need this. Those in memory gain from it too: XLA shares each small kernel among the
cores, which wait for each other, while here every core has its own variables. The pieces have one
of a few widths, so the program also serves other numbers of variables.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxdiag._draws.draws import Draws
from jaxdiag._execute.compiled import measure_compiled
from jaxdiag._execute.pieces import Advance, in_pieces, num_cores, width_for
from jaxdiag._execute.results import home_of, without_guards
from jaxdiag._execute.route import COST_OF_COMPILING, default_device
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops.blocks import ACCELERATOR_BLOCK, Blocking
from jaxdiag._util.trees import holds_tracers

# In draws. A thread's block stays in its own core's cache, and a piece is worth a call.
_BLOCK = 2**16
_PIECE = 2**20


def measure_streamed(
    statistic: Statistic,
    sample: Draws,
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
    width = _cpu_width(sample, capacity, with_room) if is_on_cpu else _wide(sample, capacity)
    blocking = Blocking(block_size=_BLOCK if is_on_cpu else None)

    def one_piece(views: list[np.ndarray]) -> Any:
        count = sum(view.shape[2] for view in views)
        piece = np.empty((sample.num_chains, capacity, width), dtype)
        piece[:, sample.capacity :] = piece[:, :, count:] = 0
        if count:
            np.concatenate(views, 2, piece[:, : sample.capacity, :count], casting="unsafe")
        own = Draws([piece], None, [(0, 1, 2)], num_draws)
        if is_traced:
            return measure_compiled(statistic, own, operands, blocking)
        # Each thread has its own settings, and the caller's may be tracing.
        with (
            jax.enable_x64(is_x64),
            jax.default_device(device),
            without_guards(),
            jax.core.eval_context(),
        ):
            # A view of a result would keep the piece alive.
            return jax.tree.map(np.array, measure_compiled(statistic, own, operands, blocking))

    return in_pieces(one_piece, sample, width, advance, use_threads=is_on_cpu)


def _cpu_width(sample: Draws, capacity: int, is_fixed: bool) -> int:
    """Whole blocks. Unless it is fixed, the width leaves the busiest core the least to do."""
    most = width_for(_PIECE, sample, capacity)
    block = min(most, width_for(_BLOCK, sample, capacity))
    most -= most % block
    if is_fixed:
        return most
    per_core = max(1, math.ceil(sample.num_variables / (block * num_cores())))  # blocks
    widest = min(per_core, most // block)
    choices = range(widest, (widest - 1) // 2, -1)
    return block * min(choices, key=lambda blocks: -per_core % blocks)


def _wide(sample: Draws, capacity: int) -> int:
    return min(
        width_for(ACCELERATOR_BLOCK, sample, capacity), 1 << sample.num_variables.bit_length()
    )


def _with_room(sample: Draws) -> int:
    """The next of the lengths 2, 3, 4, 6, 8, 12, ..., unless padding costs more than compiling."""
    step = 1 << max((sample.capacity - 1).bit_length() - 2, 0)
    spare = -sample.capacity % step
    is_cheap = spare * sample.num_chains * sample.num_variables < 4 * COST_OF_COMPILING
    return sample.capacity + spare * is_cheap
