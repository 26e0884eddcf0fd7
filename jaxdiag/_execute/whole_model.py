"""Lift the mathematics of all variables together to a diagnostic of any draws."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from jax import Array

from jaxdiag._core.whitening import Model
from jaxdiag._draws.axes import Axes, to_chains_first
from jaxdiag._draws.sample import Sample, working_dtype
from jaxdiag._execute.measure import evaluate
from jaxdiag._execute.results import in_full_precision
from jaxdiag._execute.statistic import Statistic, as_variable
from jaxdiag._ops import xp


def whole_model(statistic: Callable[..., Array], sample: Sample, **options: Hashable) -> Array:
    """`statistic(model, **options)`, or NaN if a draw is not finite or no variable varies."""
    static = Statistic(statistic, tuple(options.items())), tuple(sample.axes)
    operands = sample.in_memory(), sample.num_draws
    return in_full_precision(
        sample, lambda: evaluate(_of_model, static, *operands, work=sample.size, gathers=True)
    )


def _of_model(statistic: Any, axes: tuple[Axes, ...], leaves: list[Array], num_draws: Any) -> Array:
    def standardised(values: Array) -> tuple[Array, Array, Array]:
        variable = as_variable(values, num_draws)
        return variable.unit.values, variable.varies, variable.is_finite

    by_type: dict[np.dtype, list[Array]] = {}
    for leaf in map(to_chains_first, leaves, axes):
        flat = leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))
        own = working_dtype(leaf.dtype)
        by_type.setdefault(own, []).append(flat.astype(own))
    dtype = np.dtype(f"f{max(own.itemsize for own in by_type)}")
    joined = [xp.concatenate(parts, axis=2) for parts in by_type.values()]
    if not (groups := [xp.map_variables(standardised, x) for x in joined if x.shape[2]]):
        return xp.full((), xp.nan, dtype)
    units, varying, finite = zip(*groups, strict=True)
    unit = xp.concatenate([x.astype(dtype) for x in units]).transpose(1, 2, 0)
    length = xp.asarray(flat.shape[1] if num_draws is None else num_draws, xp.int32)
    model = Model(unit, length, xp.concatenate(varying), xp.concatenate(finite))
    return xp.where(model.is_finite.all() & model.varies.any(), statistic(model), xp.nan)
