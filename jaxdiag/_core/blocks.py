"""Apply a function of one variable to many, a block at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._core import platform

# Draws per block. A CPU wants a block to stay in cache; an accelerator wants to be kept busy.
CPU_BLOCK = 2**17
ACCELERATOR_BLOCK = 2**25


def map_variables(function: Callable[[Array], Any], draws: Array) -> Any:
    """Apply `function` to each `(chain, draw)` matrix of `(chain, draw, variable)` draws.

    Variables come first in the results. Working memory is that of one block.
    """
    if draws.size <= CPU_BLOCK:
        return _map_block(function, draws)
    return platform.by_platform(
        draws,
        cpu=partial(_map_blocks, function, CPU_BLOCK),
        accelerator=partial(_map_blocks, function, ACCELERATOR_BLOCK),
    )


def _map_block(function: Callable[[Array], Any], block: Array) -> Any:
    chains, draws, variables = block.shape
    rows = platform.materialised(block.reshape(chains * draws, variables).T)
    return jax.vmap(function)(rows.reshape(variables, chains, draws))


def _map_blocks(function: Callable[[Array], Any], block_size: int, draws: Array) -> Any:
    num_variables = draws.shape[2]
    width = math.ceil(num_variables / math.ceil(draws.size / block_size))
    if width == num_variables:
        return _map_block(function, draws)

    def one_block(start: Array) -> Any:
        return _map_block(function, lax.dynamic_slice_in_dim(draws, start, width, axis=2))

    def join(blocks: Array) -> Array:
        # The last block was moved back to fit, which spares a padded copy of the draws.
        whole = blocks[:-1].reshape((len(blocks) - 1) * width, *blocks.shape[2:])
        return jnp.concatenate([whole, blocks[-1, -num_variables % width :]])

    starts = jnp.arange(0, num_variables, width, dtype=jnp.int32)
    return jax.tree.map(join, lax.map(one_block, starts))
