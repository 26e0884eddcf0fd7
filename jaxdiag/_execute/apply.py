"""Lift the mathematics of one variable to a diagnostic of any draws."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.measure import measure
from jaxdiag._execute.results import in_full_precision
from jaxdiag._execute.statistic import OfChainMoments, Statistic
from jaxdiag._ops import xp
from jaxdiag._util.named import with_names
from jaxdiag._util.trees import PyTree


def per_variable(
    statistic: Callable[..., Any],
    sample: Draws,
    *operands: Any,
    moments_only: bool = False,
    **options: Hashable,
) -> PyTree:
    """`statistic(variable, *operands, **options)` for every component, under the NaN rule.

    Operands may be traced, while a new option compiles anew. See `Statistic` for the rest.
    """
    inner = Statistic(statistic, tuple(options.items()))
    lifted = Statistic(_pooled, (("statistic", inner),), moments_only)
    return _diagnose(lifted, sample, operands)


def per_chain(statistic: Callable[..., Any], sample: Draws, **options: Hashable) -> PyTree:
    """`per_variable` for each chain alone: `statistic` gets a variable with one chain."""
    inner = Statistic(statistic, tuple(options.items()))
    settings = (("statistic", inner), ("stacked", sample.has_chain_axis))
    return _diagnose(Statistic(_by_chain, settings, moments_only=True), sample, (), per_chain=True)


def from_chain_moments(formula: Callable[..., Array], sample: Draws, split: bool) -> PyTree:
    """`per_variable` for a `formula(means, variances, n)` of the chains, or of their halves."""
    return _diagnose(OfChainMoments(formula, split=split), sample, ())


def at_each(
    statistic: Callable[[Variable, Array], Array], variable: Variable, probs: Array
) -> Array:
    """`statistic` at one probability or along a vector of them, and NaN outside [0, 1]."""

    def one(prob: Array) -> Array:
        return xp.where((prob >= 0) & (prob <= 1), statistic(variable, prob), xp.nan)

    variable.prepare_quantiles()
    return xp.vmap(one)(probs) if probs.ndim else one(probs)


def _diagnose(
    lifted: Statistic, sample: Draws, operands: tuple[Any, ...], per_chain: bool = False
) -> PyTree:
    def compute() -> PyTree:
        grouping, results = measure(lifted, sample, *operands)
        return grouping.unpack(results)

    return with_names(in_full_precision(sample, compute, *operands), sample.names, per_chain)


def _pooled(variable: Variable, *operands: Any, statistic: Statistic) -> Any:
    return variable.where_defined(statistic(variable, *operands))


def _by_chain(variable: Variable, *, statistic: Statistic, stacked: bool) -> Any:
    results = variable.each_chain(statistic)
    return results if stacked else jax.tree.map(lambda x: x[0], results)
