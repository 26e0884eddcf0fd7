"""Lift the mathematics of one variable to a diagnostic of any draws."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._draws.sample import Sample
from jaxdiag._execute.measure import Kernel, measure
from jaxdiag._execute.precision import in_full_precision
from jaxdiag._execute.sharded import replicated
from jaxdiag._ops.cpu.one_pass import Shortcut
from jaxdiag._util.named import with_names
from jaxdiag._util.trees import PyTree


def per_variable(
    statistic: Callable[..., Any],
    sample: Sample,
    *operands: Any,
    moments_only: bool = False,
    shortcut: Shortcut | None = None,
    **options: Hashable,
) -> PyTree:
    """`statistic(variable, *operands, **options)` for every component, under the NaN rule.

    Operands may be traced, while a new option compiles anew. See `Kernel` for the rest.
    """
    inner = Kernel(statistic, tuple(options.items()))
    kernel = Kernel(_pooled, (("statistic", inner),), moments_only, shortcut=shortcut)
    return _diagnose(kernel, sample, operands)


def per_chain(statistic: Callable[..., Any], sample: Sample, **options: Hashable) -> PyTree:
    """`per_variable` for each chain alone: `statistic` gets a variable with one chain."""
    inner = Kernel(statistic, tuple(options.items()))
    settings = (("statistic", inner), ("stacked", sample.has_chain_axis))
    return _diagnose(Kernel(_by_chain, settings, moments_only=True), sample, (), per_chain=True)


def at_each(
    statistic: Callable[[Variable, Array], Array], variable: Variable, probs: Array
) -> Array:
    """`statistic` at one probability or along a vector of them, and NaN outside [0, 1]."""

    def one(prob: Array) -> Array:
        return jnp.where((prob >= 0) & (prob <= 1), statistic(variable, prob), jnp.nan)

    variable.prepare_quantiles()
    return jax.vmap(one)(probs) if probs.ndim else one(probs)


class Model(NamedTuple):
    """All variables side by side, for statistics of the whole model.

    Attributes:
        unit: `(chain, draw, variable)` draws of size about 1, and 0 where unused or not varying.
        length: how many draws of each chain are in use.
        varies, is_finite: a flag per variable.
    """

    unit: Array
    length: Array
    varies: Array
    is_finite: Array


def whole_model(statistic: Callable[..., Array], sample: Sample, **options: Hashable) -> Array:
    """`statistic(model, **options)`, or NaN if a draw is not finite or no variable varies."""

    def compute() -> Array:
        _, groups = measure(Kernel(_standardised), sample)
        return _of_model(Kernel(statistic, tuple(options.items())), groups, sample.length)

    return in_full_precision(sample, compute)


def _diagnose(
    kernel: Kernel, sample: Sample, operands: tuple[Any, ...], per_chain: bool = False
) -> PyTree:
    def compute() -> PyTree:
        grouping, results = measure(kernel, sample, *operands)
        return grouping.unpack(results)

    return with_names(in_full_precision(sample, compute, *operands), sample.names, per_chain)


def _pooled(variable: Variable, *operands: Any, statistic: Kernel) -> Any:
    return variable.where_defined(statistic(variable, *operands))


def _by_chain(variable: Variable, *, statistic: Kernel, stacked: bool) -> Any:
    results = variable.each_chain(statistic)
    return results if stacked else jax.tree.map(lambda x: x[0], results)


def _standardised(variable: Variable) -> tuple[Array, Array, Array]:
    return variable.unit.values, variable.varies, variable.is_finite


@partial(jax.jit, static_argnums=0)
def _of_model(statistic: Any, groups: list[tuple[Array, Array, Array]], length: Array) -> Array:
    def compute(groups: list[tuple[Array, Array, Array]], length: Array) -> Array:
        units, varying, finite = zip(*groups, strict=True)
        dtype = max(x.dtype for x in units)
        flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])).astype(dtype) for x in units]
        varies, is_finite = (jnp.concatenate([x.ravel() for x in xs]) for xs in (varying, finite))
        if not varies.size:
            return jnp.full((), jnp.nan, dtype)
        model = Model(jnp.concatenate(flat, axis=2), length.astype(jnp.int32), varies, is_finite)
        return jnp.where(is_finite.all() & varies.any(), statistic(model), jnp.nan)

    return replicated(compute, groups, length)
