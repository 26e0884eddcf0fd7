"""Apply a function of one variable to many, a block at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._core import platform
from jaxdiag._core.batching import any_in_batch

# Draws per block. A CPU wants a block to stay in cache; an accelerator wants to be kept busy.
CPU_BLOCK = 2**17
ACCELERATOR_BLOCK = 2**25


def map_variables(
    function: Callable[[Any], Any], draws: Any, until: Callable[[Any], Array] | None = None
) -> Any:
    """Apply `function` to each `(chain, draw)` matrix of `(chain, draw, variable)` draws.

    `draws` may be a tree of such arrays. Variables come first in the results, and working memory
    is that of one block. Once `until` holds for any variable's result, the blocks after it may be
    skipped, and come back as zeros.
    """
    if _size(draws) <= CPU_BLOCK:
        return _map_block(function, draws)
    return platform.by_platform(
        draws,
        cpu=partial(_map_blocks, function, until, CPU_BLOCK),
        accelerator=partial(_map_blocks, function, None, ACCELERATOR_BLOCK),
    )


def with_shortcut(
    shortcut: Callable[[Array], tuple[Array, Array]],
    careful: Callable[[Array], Array],
    draws: Array,
) -> Array:
    """The value of `shortcut` on all draws at once if it vouches for it, else that of `careful`."""
    if draws.size <= CPU_BLOCK or draws.dtype not in (jnp.float32, jnp.float64):
        return careful(draws)

    @jax.custom_jvp
    def either(draws: Array) -> Array:
        value, is_sound = shortcut(draws)
        return lax.cond(any_in_batch(~is_sound), careful, lambda _: value, draws)

    # The shortcut does not mask its input, so even unused it would put NaN in the gradient.
    either.defjvp(partial(jax.jvp, careful))
    return either(draws)


def _size(draws: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(draws))


def _map_block(function: Callable[[Any], Any], block: Any) -> Any:
    def variables_first(array: Array) -> Array:
        chains, draws, variables = array.shape
        rows = platform.materialised(array.reshape(chains * draws, variables).T)
        return rows.reshape(variables, chains, draws)

    return jax.vmap(function)(jax.tree.map(variables_first, block))


def _map_blocks(
    function: Callable[[Array], Any],
    until: Callable[[Any], Array] | None,
    block_size: int,
    draws: Any,
) -> Any:
    num_variables = jax.tree.leaves(draws)[0].shape[2]
    width = math.ceil(num_variables / math.ceil(_size(draws) / block_size))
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
    blocks = lax.map(one_block, starts) if until is None else _map_until(one_block, until, starts)
    return jax.tree.map(join, blocks)


def _map_until(
    one_block: Callable[[Array], Any], until: Callable[[Any], Array], starts: Array
) -> Any:
    def skip(start: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(one_block, start))

    def step(is_settled: Array, start: Array) -> tuple[Array, Any]:
        result = lax.cond(any_in_batch(~is_settled), one_block, skip, start)
        return is_settled | until(result).any(), result

    return lax.scan(step, jnp.array(False), starts)[1]
