"""Which axis of a leaf counts the chains, and which the draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxdiag._util import options

Axes = tuple[int | None, ...]  # the chain axis or None, the draw axis, and then the event's

_CHAIN_NAMES = ("chain", "chains", "walker", "walkers")
_DRAW_NAMES = ("draw", "draws", "iteration", "iterations", "iter", "step", "steps", "sample")
LAYOUT_REMEDIES = (
    "If draws come first, as scan returns them, pass chain_axis=1, draw_axis=0. If they are from "
    "NumPyro, use get_samples(group_by_chain=True)."
)


class _Default(int):
    """An axis that the caller did not choose."""


CHAIN_AXIS: int | None = _Default(0)
DRAW_AXIS: int = _Default(1)
_is_trusted = ContextVar("is_trusted", default=False)


@contextmanager
def trusted_layout() -> Iterator[None]:
    """Believe the default axes, for a user's function of draws that have been checked."""
    token = _is_trusted.set(True)
    try:
        yield
    finally:
        _is_trusted.reset(token)


def are_stated(chain_axis: int | None, draw_axis: int) -> bool:
    """Whether the caller has vouched for the layout."""
    return _is_trusted.get() or chain_axis is not CHAIN_AXIS or draw_axis is not DRAW_AXIS


def unstacked(leaf: Any) -> Any:
    """An xarray whose chains and draws share one axis, as `az.extract` makes, with an axis each."""
    is_stacked = "chain" in getattr(leaf, "xindexes", ()) and "chain" not in leaf.dims
    return leaf.unstack(leaf["chain"].dims) if is_stacked else leaf


def named_axes(leaf: Any) -> Axes | None:
    """The axes of an xarray, if its dimensions say which they are."""
    names = [str(name).lower() for name in leaf.dims] if hasattr(leaf, "coords") else []
    chain, draw = (
        next((names.index(name) for name in known if name in names), None)
        for known in (_CHAIN_NAMES, _DRAW_NAMES)
    )
    others = [axis for axis in range(len(names)) if axis not in (chain, draw)]
    if chain is None:
        # Whatever precedes the draws counts the chains, as in an array without names.
        return (None, 0, *others) if draw == 0 else None
    if draw is None:
        return (chain, *others) if others else None
    return (chain, draw, *others)


def find_axes(label: str, shape: tuple[int, ...], chain_axis: int | None, draw_axis: int) -> Axes:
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


def to_chains_first(leaf: Any, axes: Axes) -> Any:
    leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    order = [axis for axis in axes if axis is not None]
    leaf = leaf if order == sorted(order) else leaf.transpose(order)
    return leaf[None] if axes[0] is None else leaf


def require_agreement(labels: list[str], leaves: list[Any], axes: list[Axes]) -> None:
    layouts = [(own[0] is None, sizes(x, own)[:2]) for x, own in zip(leaves, axes, strict=True)]
    for label, leaf, layout in zip(labels, leaves, layouts, strict=True):
        if layout != layouts[0]:
            raise ValueError(
                f"{labels[0]} has shape {leaves[0].shape} and {label} has shape {leaf.shape}, so "
                f"they disagree on the numbers of chains or draws. {LAYOUT_REMEDIES} For a "
                "single chain, pass chain_axis=None."
            )
