"""Lift the mathematics of all variables together to a diagnostic of any draws."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._core.whitening import Model
from jaxdiag._draws.axes import Axes, to_chains_first
from jaxdiag._draws.draws import Draws, working_dtype
from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.measure import evaluate
from jaxdiag._execute.results import in_full_precision
from jaxdiag._execute.statistic import Statistic, as_variable
from jaxdiag._ops import xp


def unit_draws(variable: Variable) -> Array:
    return variable.unit.values


def normal_scores(variable: Variable) -> Array:
    scores = variable.whole_ranking.normal_scores(variable.dtype)
    return xp.where(variable.varies, scores.masked(), 0)


def whole_model(
    statistic: Callable[..., Any],
    sample: Draws,
    *,
    transform: Callable[[Variable], Array] = unit_draws,
    beside: Draws | None = None,
    **options: Hashable,
) -> Any:
    """`statistic(model, **options)`, or NaN if a draw is not finite or no variable varies.

    A result with a last axis is one for each variable, and becomes a tree under the NaN rule.

    Args:
        transform: what the model holds of each variable.
        beside: further values for each draw, which `transform` gets as further chains.
    """
    samples = [sample] if beside is None else [sample, beside]
    static = (
        Statistic(statistic, tuple(options.items())),
        transform,
        tuple(tuple(x.axes) for x in samples),
    )
    operands = [x.in_memory() for x in samples], sample.num_draws

    def as_tree(x: Array) -> Any:
        order = tuple(index for group in _by_type(sample.leaves) for index in group)
        shape = (*x.shape[:-1], *sample.event_shapes[0]) if len(order) == 1 else x.shape
        return Grouping(sample.treedef, sample.event_shapes, (order,)).unpack([x.reshape(shape)])

    def compute() -> Any:
        result = evaluate(_of_model, static, *operands, work=sample.size, gathers=True)
        return jax.tree.map(lambda x: as_tree(x) if x.ndim else x, result)

    return in_full_precision(sample, compute, operands[0][1:])


def _by_type(leaves: list[Any]) -> list[list[int]]:
    groups: dict[np.dtype, list[int]] = {}
    for index, leaf in enumerate(leaves):
        groups.setdefault(working_dtype(leaf.dtype), []).append(index)
    return list(groups.values())


def _flat(leaf: Array, axes: Axes) -> Array:
    leaf = to_chains_first(leaf, axes)
    return leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:])).astype(
        working_dtype(leaf.dtype)
    )


def _stacked(first: Array, second: Array) -> Array:
    room = (0, 0), (0, first.shape[1] - second.shape[1]), (0, 0)
    return xp.concatenate([first, xp.pad(second.astype(first.dtype), room)])


def _of_model(statistic: Any, transform: Any, axes: Any, trees: Any, num_draws: Any) -> Any:
    def standardised(values: Array) -> tuple[Array, Array, Array]:
        variable = as_variable(values, num_draws)
        return transform(variable), variable.varies, variable.is_finite | variable.is_all_nan

    flat, *beside = (list(map(_flat, *own)) for own in zip(trees, axes, strict=True))
    flat = list(map(_stacked, flat, *beside)) if beside else flat
    dtype = np.dtype(f"f{max(x.dtype.itemsize for x in flat)}")
    joined = [xp.concatenate([flat[index] for index in own], axis=2) for own in _by_type(flat)]
    # Without any variable, a constant stands in, so that the results have shapes.
    is_empty = not any(x.shape[2] for x in joined)
    joined = [xp.zeros((*flat[0].shape[:2], 1), dtype)] if is_empty else joined
    groups = [xp.map_variables(standardised, x) for x in joined if x.shape[2]]
    units, varying, finite = zip(*groups, strict=True)
    unit = xp.concatenate([x.astype(dtype) for x in units]).transpose(1, 2, 0)
    length = xp.asarray(flat[0].shape[1] if num_draws is None else num_draws, xp.int32)
    model = Model(unit, length, xp.concatenate(varying), xp.concatenate(finite))

    def where_defined(x: Array) -> Array:
        if not x.ndim:
            return xp.where(model.is_finite.all() & model.varies.any(), x, xp.nan)
        x = xp.where(xp.broadcast_to(model.varies, x.shape), x, xp.nan)
        return x[..., :0] if is_empty else x

    return jax.tree.map(where_defined, statistic(model))
