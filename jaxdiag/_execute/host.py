"""The route that compiles nothing: the same formulas on NumPy."""

from typing import Any

import jax
import numpy as np

from jaxdiag._draws.draws import Draws
from jaxdiag._execute.pieces import Advance, in_pieces, width_for
from jaxdiag._execute.statistic import Statistic, as_variable
from jaxdiag._ops import on_host, xp

# In draws. A smaller piece spends its time in Python, and a larger one waiting for memory.
_PIECE = 2**17


def measure_on_host(
    statistic: Statistic, sample: Draws, operands: tuple[Any, ...], advance: Advance
) -> Any:
    length, dtype, operands = int(sample.length), sample.dtype, jax.device_get(operands)
    is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def one_piece(views: list[np.ndarray]) -> Any:
        count = sum(view.shape[2] for view in views)
        # Each variable's draws lie together. There is at least one, so that results have shapes.
        piece = np.zeros((max(count, 1), sample.num_chains, length), dtype).transpose(1, 2, 0)
        with on_host(), jax.enable_x64(is_x64):
            if count:
                np.concatenate([x[:, :length] for x in views], 2, piece, casting="unsafe")
            results = xp.map_variables(lambda x: statistic(as_variable(x, None), *operands), piece)
        return jax.tree.map(lambda x: np.moveaxis(x, 0, -1).copy(), results)

    return in_pieces(one_piece, sample, width_for(_PIECE, sample, max(length, 64)), advance)
