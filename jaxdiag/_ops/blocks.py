"""Apply a function of one variable to many, a block at a time."""

import math
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._ops import platform

# Draws of four bytes per block. On a CPU the work space then stays under 32 MB, which malloc
# reuses between calls. An accelerator wants to be kept busy.
CPU_BLOCK = 2**19
ACCELERATOR_BLOCK = 2**25
_SMALL_BLOCK = 2**16
_WORTH_MORE_CODE = 2**18

_work: ContextVar[int] = ContextVar("work", default=0)


def has_much_work() -> bool:
    return _work.get() >= _WORTH_MORE_CODE


class Blocking(NamedTuple):
    """How to go through the blocks.

    Attributes:
        block_size: the draws in a block. Without it, there is a trace for each platform.
        is_frugal: memory counts for more than time, so a CPU takes small blocks.
    """

    block_size: int | None = None
    is_frugal: bool = False


def map_variables(
    function: Callable[[Any], Any], draws: Any, blocking: Blocking | None = None
) -> Any:
    """Apply `function` to each `(chain, draw)` matrix of `(chain, draw, variable)` draws.

    `draws` may be a tree of such arrays. Variables come first in the results, and working memory
    is that of one block.
    """
    own = copy_context()
    own.run(_work.set, _size(draws))
    return own.run(_map_variables, function, draws, *(blocking or Blocking()))


def _map_variables(function: Any, draws: Any, block_size: int | None, is_frugal: bool) -> Any:
    on_cpu = block_size or (_SMALL_BLOCK if is_frugal else CPU_BLOCK)
    if block_size or _size(draws) <= on_cpu:
        return _map_blocks(function, on_cpu, draws)
    return platform.by_platform(
        draws,
        cpu=partial(_map_blocks, function, on_cpu),
        accelerator=partial(_map_blocks, function, ACCELERATOR_BLOCK),
    )


def _size(draws: Any) -> int:
    return sum(leaf.size * max(1, leaf.dtype.itemsize // 4) for leaf in jax.tree.leaves(draws))


def _map_block(function: Callable[[Any], Any], block: Any) -> Any:
    def variables_first(array: Array) -> Array:
        chains, draws, variables = array.shape
        block = platform.materialised(array).reshape(chains * draws, variables)
        # Flat, or XLA would keep the old order in memory and transpose it for every reader.
        rows = platform.materialised(block.T.ravel())
        return rows.reshape(variables, chains, draws)

    if jax.tree.leaves(block)[0].shape[2] == 1:  # `vmap` is half the time that tracing takes
        alone = platform.materialised(jax.tree.map(lambda x: x[..., 0], block))
        return jax.tree.map(lambda x: x[None], function(alone))
    return jax.vmap(function)(jax.tree.map(variables_first, block))


def _map_blocks(
    function: Callable[[Array], Any],
    block_size: int,
    draws: Any,
) -> Any:
    num_variables = jax.tree.leaves(draws)[0].shape[2]
    width = math.ceil(num_variables / max(1, math.ceil(_size(draws) / block_size)))
    if width == num_variables:
        return _map_block(function, draws)

    @jax.jit
    def one_block(start: Array) -> Any:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, axis=2), draws)
        return _map_block(function, block)

    def join(blocks: Array) -> Array:
        # The last block was moved back to fit, which spares a padded copy of the draws.
        whole = blocks[:-1].reshape((len(blocks) - 1) * width, *blocks.shape[2:])
        return jnp.concatenate([whole, blocks[-1, -num_variables % width :]])

    starts = jnp.arange(0, num_variables, width, dtype=jnp.int32)
    return jax.tree.map(join, lax.map(one_block, starts))
