"""Turn whatever a user passes as draws into leaves with known axes, or say what is wrong."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._draws.axes import (
    CHAIN_AXIS,
    DRAW_AXIS,
    LAYOUT_REMEDIES,
    Axes,
    are_stated,
    find_axes,
    named_axes,
    require_agreement,
    sizes,
    to_chains_first,
    unstacked,
)
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.holders import as_holder, unwrap
from jaxdiag._draws.uneven import checked_lengths, checked_log_weights
from jaxdiag._util.trees import PyTree, holds_tracers, is_real, to_host

Takes = Literal["equal chains", "lengths", "weights"]  # each includes those before it

_MOST_LIKELY_CHAINS = 32


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws whose layout has been checked.

    Attributes:
        leaves: the arrays, untouched, so that those on disk or on many devices stay there.
        axes: for each leaf, its chain axis (None if it has none), draw axis and event axes.
        num_draws: how many draws of each chain are in use, or None for all.
        names: the names of the variables, if the draws were a `Chains`.
        holder: the `Chains`, `Run` or `MCMC` object that they came in, if any.
        chain_lengths: the draws of each chain, if they may differ. `num_draws` is then None.
        log_weights: importance weights, shaped `(chain, draw)`.
        patterns: those that picked the leaves from the holder's, if any did.
    """

    leaves: list[Any]
    treedef: Any
    axes: list[Axes]
    num_draws: Any
    names: tuple[str, ...] | None = None
    holder: Any = None
    chain_lengths: Any = None
    log_weights: Any = None
    patterns: tuple[str, ...] | None = None

    @classmethod
    def of(
        cls,
        draws: PyTree,
        num_draws: Any = None,
        chain_axis: int | None = CHAIN_AXIS,
        draw_axis: int = DRAW_AXIS,
        *,
        warn: bool = True,
        takes: Takes = "equal chains",
        log_weights: Any = None,
    ) -> "Draws":
        """Check the arguments that every diagnostic takes. Call it from the public function.

        Args:
            warn: whether to refuse default axes that look wrong.
            takes: whether the diagnostic knows of a length for each chain, or of weights as well.
                Otherwise it judges weighted draws as they were sampled.
        """
        holder = as_holder(draws, chain_axis is not CHAIN_AXIS or draw_axis is not DRAW_AXIS)
        names = tuple(holder.names) if isinstance(holder, Chains) else None
        is_believed = not warn or are_stated(chain_axis, draw_axis)
        if holder is not None:
            if (chain_axis, draw_axis) != (0, 1):
                raise ValueError(
                    f"A {type(draws).__name__} knows its layout. Omit chain_axis and draw_axis."
                )
            (draws, num_draws), is_believed = unwrap(holder, num_draws, is_believed), True
        with_paths, treedef = jax.tree.flatten_with_path(draws)
        if not with_paths:
            raise ValueError(f"draws={draws!r} holds no arrays. Pass (chain, draw, ...) arrays.")
        labels = [f"draws{jax.tree_util.keystr(path)}" for path, _ in with_paths]
        given = [unstacked(x) for _, x in with_paths]
        leaves = list(map(_as_leaf, labels, given))
        named = [named_axes(x) if chain_axis is CHAIN_AXIS else None for x in given]
        axes = [
            own or find_axes(label, leaf.shape, chain_axis, draw_axis)
            for label, leaf, own in zip(labels, leaves, named, strict=True)
        ]
        require_agreement(labels, leaves, axes)
        num_draws = checked_lengths(num_draws, *sizes(leaves[0], axes[0])[:2])
        lengths = (None, num_draws) if np.ndim(num_draws) else (num_draws, None)
        sample = cls(leaves, treedef, axes, lengths[0], names, holder, lengths[1])
        if takes == "equal chains":
            if isinstance(holder, Chains) and isinstance(sample.chain_lengths, np.ndarray):
                sample = replace(sample, num_draws=sample.shortest, chain_lengths=None)
                warnings.warn(cut_to_shortest("This diagnostic", sample.length), stacklevel=4)
            sample.require_equal_chains("This diagnostic")
        if takes == "weights":
            logs = getattr(holder, "log_weights", None) if log_weights is None else log_weights
            if logs is not None:
                logs = checked_log_weights(sample.per_draw("log_weights", logs), num_draws)
                sample = replace(sample, log_weights=logs)
        if type(draws) in (list, tuple) and not sample.has_chain_axis and chain_axis is not None:
            raise ValueError(
                "draws is a list of 1-D arrays. If they are chains, stack them with jnp.stack. "
                "If they are variables, put them in a dict."
            )
        if not (is_believed or all(named)) and (doubt := _doubt(sample, draws)):
            raise ValueError(doubt)
        return sample

    @property
    def has_chain_axis(self) -> bool:
        return self.axes[0][0] is not None

    @property
    def num_chains(self) -> int:
        return sizes(self.leaves[0], self.axes[0])[0]

    @property
    def capacity(self) -> int:
        """The length of the draw axis."""
        return sizes(self.leaves[0], self.axes[0])[1]

    @property
    def length(self) -> Any:
        """How many draws of each chain are in use."""
        return self.capacity if self.num_draws is None else self.num_draws

    @property
    def shortest(self) -> Any:
        """`length`, or that of the shortest chain."""
        return self.length if self.chain_lengths is None else self.chain_lengths.min()

    @property
    def lengths(self) -> np.ndarray:
        """The draws in use of each chain, which must not be traced."""
        own = self.length if self.chain_lengths is None else self.chain_lengths
        return np.broadcast_to(own, self.num_chains)

    @cached_property
    def event_shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(sizes(x, axes)[2:] for x, axes in zip(self.leaves, self.axes, strict=True))

    @cached_property
    def num_variables(self) -> int:
        return sum(map(math.prod, self.event_shapes))

    @property
    def size(self) -> int:
        return self.num_chains * self.capacity * self.num_variables

    @property
    def dtype(self) -> np.dtype:
        """The type that the first leaf is computed in."""
        return working_dtype(self.leaves[0].dtype)

    @property
    def settings(self) -> tuple[Any, ...]:
        """What may be traced beside the leaves."""
        return self.num_draws, self.chain_lengths, self.log_weights

    def require_equal_chains(self, subject: str) -> None:
        if self.chain_lengths is not None:
            raise TypeError(
                f"{subject} needs chains of one length. Pass the shortest as num_draws, or read "
                "files with ragged=False (--no-ragged)."
            )

    def per_draw(self, name: str, values: Any) -> Any:
        """`values` as `(chain, draw)`. Those of a run may end with its draws, before its buffer."""
        values = jnp.asarray(values) if holds_tracers(values) else to_host(values)
        values = values[None] if values.ndim == self.num_chains == 1 else values
        lengths = {self.capacity, self.capacity if holds_tracers(self.length) else int(self.length)}
        if values.shape not in [(self.num_chains, n) for n in lengths] or not is_real(values.dtype):
            raise ValueError(
                f"{name} is {values.dtype} of shape {values.shape}, but the draws are "
                f"{self.num_chains} chains of {min(lengths)}. Pass a number for each (chain, draw)."
            )
        return values

    def part(self, members: list[int]) -> "Draws":
        """Some of the leaves."""
        if len(members) == len(self.leaves):
            return self
        leaves, axes = ([x[index] for index in members] for x in (self.leaves, self.axes))
        return replace(self, leaves=leaves, axes=axes, treedef=None)

    def in_memory(self) -> list[Any]:
        """The leaves as arrays that JAX takes."""
        return [
            x if isinstance(x, jax.Array) else in_native_order(np.asarray(x)) for x in self.leaves
        ]

    def chains_first(self) -> PyTree:
        """The tree with every leaf as `(chain, draw, *event)`, unused draws included."""
        return self.treedef.unflatten(map(to_chains_first, self.leaves, self.axes))


def cut_to_shortest(subject: str, length: int) -> str:
    return f"{subject} needs chains of one length, so it used the first {length:,} draws of each."


def working_dtype(dtype: np.dtype) -> np.dtype:
    """The 32- or 64-bit type that holds every value of `dtype`."""
    if dtype.itemsize < 4:
        return np.dtype(np.float32)
    return jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))


def in_native_order(leaf: Any) -> Any:
    return leaf if leaf.dtype.isnative else leaf.astype(leaf.dtype.newbyteorder("="))


def _as_leaf(label: str, leaf: Any) -> Any:
    if hasattr(leaf, "posterior") or hasattr(leaf, "data_vars"):
        raise TypeError(f"{label} is a {type(leaf).__name__}. Pass it alone, not inside a tree.")
    is_chunked = hasattr(leaf, "chunks") and isinstance(getattr(leaf, "dtype", None), np.dtype)
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = np.ma.filled(leaf.astype(np.result_type(leaf, np.float32)), np.nan)
    elif not isinstance(leaf, jax.Array | np.memmap) and (hasattr(leaf, "dims") or not is_chunked):
        leaf = np.asarray(leaf)
    if not is_real(leaf.dtype):
        raise TypeError(
            f"{label} has dtype {leaf.dtype}, but draws must be real numbers. Pass the real and "
            "imaginary parts of complex draws as two variables, and labels as integer codes."
        )
    if not leaf.shape:
        raise ValueError(
            f"{label} is a single number, shape (). Pass an array shaped (chain, draw, ...); "
            "np.asarray makes one from nested lists."
        )
    if isinstance(leaf, np.ndarray) and leaf.dtype.itemsize > 8:
        return leaf.astype(np.float64)
    return leaf


def _doubt(sample: Draws, draws: PyTree) -> str | None:
    """Why the layout looks wrong, if it does, and what to do."""
    if sample.num_chains > _MOST_LIKELY_CHAINS:
        is_list = type(draws) in (list, tuple) and len({x.ndim for x in sample.leaves}) == 1
        remedy = "If the list has an entry for each chain, stack them with np.stack."
        return (
            f"The axes say {sample.num_chains} chains of {sample.capacity} draws, and a wrong "
            "layout would hide poor mixing. If that is right, pass chain_axis=0. "
            f"{remedy if is_list else LAYOUT_REMEDIES} For one chain, pass chain_axis=None."
        )
    if not sample.has_chain_axis and not jax.tree_util.treedef_is_leaf(sample.treedef):
        return (
            "The leaves have no axis of chains, and joining chains hides poor mixing. If these "
            "are the draws of one chain, pass chain_axis=None. If they are from NumPyro, use "
            "get_samples(group_by_chain=True)."
        )
    return None
