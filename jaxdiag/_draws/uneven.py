"""Chains of unequal length, and importance weights, as users pass them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._util import options
from jaxdiag._util.trees import PyTree, holds_tracers, to_host


class StackedChains(NamedTuple):
    """Padded `(chain, draw, ...)` leaves, and how many draws each chain has."""

    draws: PyTree
    num_draws: Any


def stack_chains(chains: Sequence[PyTree]) -> StackedChains:
    """Chains of unequal length, each a tree of `(draw, ...)` arrays, padded to one length.

    `summary`, `check`, R-hat, ESS and MCSE take the result in place of draws. It also unpacks into
    their arguments `draws` and `num_draws`.

    >>> noise = jax.random.normal(jax.random.key(0), (2, 1000))
    >>> stacked = jd.stack_chains([noise[0], noise[1, :600]])
    >>> stacked.num_draws.tolist(), bool(1200 < jd.ess_bulk(stacked) < 2000)
    ([1000, 600], True)
    """
    if not isinstance(chains, list | tuple) or not chains:
        raise TypeError("stack_chains takes a list with an entry for each chain, draws first.")
    lib: Any = jnp if holds_tracers(chains) else np
    chains = [jax.tree.map(lib.asarray, x, is_leaf=_is_list_of_numbers) for x in chains]
    lengths = [_length_of(index, chain, chains[0]) for index, chain in enumerate(chains)]

    def stack(*leaves: Any) -> Any:
        # NaN, so that whoever forgets `num_draws` cannot get a pass.
        dtype = lib.result_type(*leaves)
        fill = np.nan if jnp.issubdtype(dtype, jnp.floating) else 0
        blanks = (lib.full((max(lengths) - len(x), *x.shape[1:]), fill, dtype) for x in leaves)
        return lib.stack([lib.concatenate(pair) for pair in zip(leaves, blanks, strict=True)])

    return StackedChains(jax.tree.map(stack, *chains), np.array(lengths, np.int32))


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(x) or _is_list_of_numbers(x) for x in node)


def _length_of(index: int, chain: PyTree, first: PyTree) -> int:
    shapes, events = jax.tree.map(np.shape, chain), jax.tree.map(lambda x: x.shape[1:], first)
    if jax.tree.map(lambda x: x.shape[1:], chain) != events:
        raise ValueError(
            f"Chain {index} has shapes {shapes}, but chain 0 has {jax.tree.map(np.shape, first)}. "
            "Give each chain the same variables, with its draws on the first axis."
        )
    lengths = {x.shape[:1] for x in jax.tree.leaves(chain)}
    if len(lengths) != 1 or lengths <= {(), (0,)}:
        raise ValueError(
            f"Chain {index} has shapes {shapes}. Its variables need the same number of draws, at "
            "least one, on their first axis."
        )
    return int(lengths.pop()[0])


def checked_lengths(num_draws: Any, num_chains: int, capacity: int) -> Any:
    """None, one int32 for all chains, or one for each if they differ or are traced."""
    if num_draws is None:
        return None
    if holds_tracers(num_draws):
        lengths = jnp.asarray(num_draws)
        if lengths.shape not in ((), (num_chains,)) or not jnp.issubdtype(
            lengths.dtype, jnp.integer
        ):
            raise TypeError(
                f"num_draws has type {jax.typeof(lengths)}. Pass one integer for all chains, or "
                f"one for each of the {num_chains}."
            )
        return jnp.clip(lengths.astype(jnp.int32), 0, capacity)
    if np.shape(num_draws) not in ((), (num_chains,)):
        raise TypeError(
            f"num_draws has shape {np.shape(num_draws)}. Pass one integer for all chains, or one "
            f"for each of the {num_chains}."
        )
    given = to_host(num_draws).tolist() if np.ndim(num_draws) else [num_draws]
    counts = [options.integer("num_draws", count) for count in given]
    if max(counts) > capacity:
        raise ValueError(
            f"num_draws={max(counts)} exceeds the {capacity} draws per chain. It counts the draws "
            "of one chain: lower it, or check draw_axis."
        )
    if len(set(counts)) == 1:
        return np.int32(counts[0])
    if 0 in counts:
        raise ValueError(
            f"Chain {counts.index(0)} has no draws in num_draws. Leave that chain out."
        )
    return np.array(counts, np.int32)


def checked_log_weights(logs: Any, num_draws: Any) -> Any:
    """`(chain, draw)` floats. Known ones have their highest at 0, so that none is rounded."""
    if holds_tracers((logs, num_draws)):
        return jnp.asarray(logs).astype(jnp.result_type(logs, jnp.float32))
    lengths = np.reshape(logs.shape[1] if num_draws is None else num_draws, (-1, 1))
    logs = np.where(np.arange(logs.shape[1]) < lengths, logs.astype(np.float64), -np.inf)
    if (faulty := np.argwhere(~(logs < np.inf))).size:
        raise ValueError(
            f"log_weights is {logs[tuple(faulty[0])]} for draw {faulty[0, 1]} of chain "
            f"{faulty[0, 0]}. Mend the weights; a draw that should not count gets -inf."
        )
    if not np.isfinite(logs).any():
        raise ValueError("All log_weights are -inf, so no draw counts. Mend the weights.")
    return logs - logs.max()
