"""Turn whatever a user passes as draws into leaves with known axes, or say what is wrong."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._draws.chains import Chains
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree, is_real

Axes = tuple[int | None, ...]

_MOST_LIKELY_CHAINS = 32
_LAYOUT_REMEDIES = (
    "If draws come first, as scan returns them, pass chain_axis=1, draw_axis=0. If they are from "
    "NumPyro, use get_samples(group_by_chain=True)."
)


class LayoutWarning(UserWarning):
    """The draws look as if their axes were not `(chain, draw, ...)`, which hides poor mixing."""


class _Default(int):
    """An axis that the caller did not choose."""


CHAIN_AXIS: int | None = _Default(0)
DRAW_AXIS: int = _Default(1)


class Buffered:
    """Base of objects that hold `num_draws` draws in a longer `buffer`, as a `Run` does."""

    buffer: PyTree
    num_draws: jax.Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws whose layout has been checked.

    Attributes:
        leaves: the arrays, untouched, so that those on disk or on many devices stay there.
        axes: for each leaf, its chain axis (None if it has none), draw axis and event axes.
        num_draws: how many draws of each chain are in use, or None for all.
        names: the names of the variables, if the draws were a `Chains`.
    """

    leaves: list[Any]
    treedef: Any
    axes: list[Axes]
    num_draws: Any
    names: tuple[str, ...] | None

    @classmethod
    def of(
        cls,
        draws: PyTree,
        num_draws: Any = None,
        chain_axis: int | None = CHAIN_AXIS,
        draw_axis: int = DRAW_AXIS,
        *,
        warn: bool = True,
    ) -> "Sample":
        """Check the arguments that every diagnostic takes. Call it from the public function."""
        names = tuple(draws.names) if isinstance(draws, Chains) else None
        if isinstance(draws, Chains | Buffered) or hasattr(draws, "get_samples"):
            if (chain_axis, draw_axis) != (0, 1):
                raise ValueError(
                    f"A {type(draws).__name__} knows its layout. Omit chain_axis and draw_axis."
                )
            (draws, num_draws), warn = _unwrap(draws, num_draws), False
        with_paths, treedef = jax.tree.flatten_with_path(draws)
        if not with_paths:
            raise ValueError(f"draws={draws!r} holds no arrays. Pass (chain, draw, ...) arrays.")
        labels = [f"draws{jax.tree_util.keystr(path)}" for path, _ in with_paths]
        leaves = [_as_leaf(label, x) for label, (_, x) in zip(labels, with_paths, strict=True)]
        axes = [
            _find_axes(label, leaf.shape, chain_axis, draw_axis)
            for label, leaf in zip(labels, leaves, strict=True)
        ]
        _require_agreement(labels, leaves, axes)
        num_draws = _checked_length(num_draws, leaves[0].shape[axes[0][1]])
        sample = cls(leaves, treedef, axes, num_draws, names)
        if type(draws) in (list, tuple) and not sample.has_chain_axis and chain_axis is not None:
            raise ValueError(
                "draws is a list of 1-D arrays. If they are chains, stack them with jnp.stack. "
                "If they are variables, put them in a dict."
            )
        if warn and chain_axis is CHAIN_AXIS and (doubt := _doubt(sample)):
            warnings.warn(f"{doubt} {_LAYOUT_REMEDIES}", LayoutWarning, stacklevel=3)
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
    def event_shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(sizes(x, axes)[2:] for x, axes in zip(self.leaves, self.axes, strict=True))

    @property
    def num_variables(self) -> int:
        return sum(map(math.prod, self.event_shapes))

    def chains_first(self) -> PyTree:
        """The tree with every leaf as `(chain, draw, *event)`, unused draws included."""
        return self.treedef.unflatten(map(to_chains_first, self.leaves, self.axes))


def to_chains_first(leaf: Any, axes: Axes) -> Any:
    leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    order = [axis for axis in axes if axis is not None]
    leaf = leaf if order == sorted(order) else leaf.transpose(order)
    return leaf[None] if axes[0] is None else leaf


def grouped_samples(mcmc: Any) -> PyTree:
    """The draws of a NumPyro `MCMC` object, chains first."""
    if getattr(mcmc, "last_state", True) is None:
        raise ValueError("This MCMC object has no draws yet. Call its run method first.")
    if getattr(getattr(mcmc, "sampler", None), "_randomize_split", False):
        warnings.warn(
            "This ensemble kernel shuffles its walkers at every step, so a stuck one looks well "
            "mixed. Build the kernel with randomize_split=False, or use sample_numpyro.",
            LayoutWarning,
            stacklevel=2,
        )
    return mcmc.get_samples(group_by_chain=True)


def require_single_run(run: Buffered) -> None:
    if shape := jnp.shape(run.num_draws):
        raise ValueError(
            f"This is a batch of runs, of shape {shape}, each with its own length. Use jax.vmap "
            "over it, or pick one with jax.tree.map(lambda x: x[i], runs)."
        )


def _unwrap(holder: Any, num_draws: Any) -> tuple[PyTree, Any]:
    if isinstance(holder, Chains):
        return holder.values, num_draws
    if not isinstance(holder, Buffered):
        return grouped_samples(holder), num_draws
    require_single_run(holder)
    stored = holder.num_draws
    return holder.buffer, stored if num_draws is None else jnp.minimum(num_draws, stored)


def _as_leaf(label: str, leaf: Any) -> Any:
    if hasattr(leaf, "posterior") or hasattr(leaf, "data_vars"):
        raise TypeError(f"{label} is a {type(leaf).__name__}. Convert it with jaxdiag.from_arviz.")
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


def _find_axes(label: str, shape: tuple[int, ...], chain_axis: int | None, draw_axis: int) -> Axes:
    ndim = len(shape)

    def resolve(name: str, axis: int) -> int:
        is_chosen = not isinstance(axis, _Default)
        if is_chosen and not -ndim <= options.integer(name, axis, -(2**31)) < ndim:
            raise ValueError(f"{name}={axis} is not an axis of {label}, which has shape {shape}.")
        return int(axis) % ndim

    if ndim == 1:
        return (None, 0)
    chain = None if chain_axis is None else resolve("chain_axis", chain_axis)
    draw = 0 if chain is None and draw_axis is DRAW_AXIS else resolve("draw_axis", draw_axis)
    if chain == draw:
        raise ValueError(
            f"chain_axis={chain_axis} and draw_axis={draw_axis} are the same axis of {label}. "
            "Pass both, as in chain_axis=1, draw_axis=0."
        )
    if chain is not None and shape[chain] == 0:
        raise ValueError(f"{label} has shape {shape}, with no chains. Pass at least one chain.")
    return (chain, draw, *(axis for axis in range(ndim) if axis not in (chain, draw)))


def sizes(leaf: Any, axes: Axes) -> tuple[int, ...]:
    """The shape of `leaf` as `(chain, draw, *event)`."""
    return tuple(1 if axis is None else leaf.shape[axis] for axis in axes)


def _require_agreement(labels: list[str], leaves: list[Any], axes: list[Axes]) -> None:
    layouts = [(own[0] is None, sizes(x, own)[:2]) for x, own in zip(leaves, axes, strict=True)]
    for label, leaf, layout in zip(labels, leaves, layouts, strict=True):
        if layout != layouts[0]:
            raise ValueError(
                f"{labels[0]} has shape {leaves[0].shape} and {label} has shape {leaf.shape}, so "
                f"they disagree on the numbers of chains or draws. {_LAYOUT_REMEDIES} For a "
                "single chain, pass chain_axis=None."
            )


def _checked_length(num_draws: Any, capacity: int) -> Any:
    if num_draws is None:
        return None
    if isinstance(num_draws, jax.core.Tracer):
        if num_draws.shape or not jnp.issubdtype(num_draws.dtype, jnp.integer):
            raise TypeError(
                f"num_draws has type {jax.typeof(num_draws)}. Pass one integer for all chains."
            )
        return jnp.clip(num_draws.astype(jnp.int32), 0, capacity)
    if options.integer("num_draws", num_draws) > capacity:
        raise ValueError(
            f"num_draws={num_draws} exceeds the {capacity} draws per chain. It counts the draws "
            "of one chain: lower it, or check draw_axis."
        )
    return np.int32(num_draws)


def _doubt(sample: Sample) -> str | None:
    """Why the layout looks wrong, if it does."""
    if sample.num_chains > _MOST_LIKELY_CHAINS:
        return (
            f"Reading the draws as {sample.num_chains} chains of {sample.capacity} draws. If that "
            "is right, pass chain_axis=0."
        )
    if not sample.has_chain_axis and not jax.tree_util.treedef_is_leaf(sample.treedef):
        return "Reading each 1-D leaf as one chain. If that is right, pass chain_axis=None."
    return None
