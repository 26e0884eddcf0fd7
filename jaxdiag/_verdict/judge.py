"""Turn what was measured into statuses and one boolean."""

import functools
import math
from typing import Any

import jax
from jax import Array

from jaxdiag._core.places import Located, value_of
from jaxdiag._execute.grouping import Grouping
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.further import further_tests
from jaxdiag._verdict.readings import Readings
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import Bounds, Extent, Rules

_FIRST_THAT_APPLIES = (
    Status.ALL_NAN,
    Status.NON_FINITE,
    Status.CONSTANT,
    Status.COPIED,
    Status.UNDEFINED,
    Status.FAILED,
    Status.NEARLY_CONSTANT,
)
_NEVER_TOLERATED = (Status.NON_FINITE, Status.COPIED, Status.UNDEFINED)
_ROUNDING = 1 + 2e-7  # 0.29 of 100 is 29, although the floats' product is less


def judge(
    grouping: Grouping,
    num_chains: int,
    readings: list[Readings],
    rules: Rules,
    joint: dict[str, PyTree],
    num_draws: Array,
) -> dict[str, Any]:
    """The arrays of a `Verdict`, from each group's readings and the values of the joint rules."""
    num_varying = _count([x.is_finite & ~x.is_constant for x in readings]).astype(xp.float32)
    extent = Extent(num_chains, xp.asarray(num_draws, xp.int32), num_varying)
    failed = undefined = unsupported = [xp.zeros_like(group.is_finite) for group in readings]
    moves = [~(group.is_constant | group.is_all_nan) for group in readings]
    # A few unusual draws coincide by chance, at any error rate.
    is_testable = [x & ~group.is_nearly_constant for x, group in zip(moves, readings, strict=True)]
    further = further_tests(rules)
    has_non_finite = _count([~(x.is_finite | x.is_all_nan) for x in readings]) > 0
    values, limits, places = {}, {}, {}
    is_tolerable: Array | bool = True
    for name, rule in rules.items():
        bounds = rule._bounds(extent)
        if name in joint:
            values[name], packed = _condense(value_of(joint[name]), grouping, bounds)
            result = joint[name]
        else:
            result = grouping.unpack([group.values[name] for group in readings])
            values[name], packed = value_of(result), [value_of(x.values[name]) for x in readings]
        if isinstance(result, Located):
            places[name] = result.place
        limits[name] = xp.stack([xp.asarray(x).astype(packed[0].dtype) for x in bounds])
        is_judged = is_testable if name in further else moves
        missed = [x & misses(value, bounds) for value, x in zip(packed, is_judged, strict=True)]
        allowed = rule._tolerated_share() * num_varying * _ROUNDING
        is_tolerable &= _count(missed).astype(xp.float32) <= allowed
        # One variable's NaN blocks the verdict already, and must not take the others' statuses.
        is_excused = has_non_finite & (name in joint and len(joint) < len(rules))
        failed = _either(failed, missed)
        undefined = _either(
            undefined,
            [xp.isnan(value) & x & ~is_excused for value, x in zip(packed, is_judged, strict=True)],
        )
        unsupported = _either(unsupported, [x.falls_short_of(rule, bounds) for x in readings])
    codes = list(map(_status, readings, failed, undefined, unsupported))
    return {
        "converged": passes(codes, is_tolerable),
        "status": grouping.unpack(codes),
        "values": values,
        "limits": limits,
        "num_draws": extent.num_draws,
        "places": places or None,
    }


def status_of(causes: dict[Status, Array]) -> Array:
    """A code for each component, from flags that say which statuses apply to it."""
    codes = xp.full_like(next(iter(causes.values())), int(Status.PASSED), xp.int32)
    for status in reversed(_FIRST_THAT_APPLIES):
        if status in causes:
            codes = xp.where(causes[status], int(status), codes)
    return codes


def passes(codes: list[Array], failures_are_tolerable: Array | bool = False) -> Array:
    """The rule of every verdict: some component has passed, and none stands in the way."""

    def occurs(status: Status) -> Array:
        return _count([group == int(status) for group in codes]) > 0

    is_blocked = functools.reduce(xp.logical_or, map(occurs, _NEVER_TOLERATED))
    return occurs(Status.PASSED) & ~is_blocked & (~occurs(Status.FAILED) | failures_are_tolerable)


def overruled(status: PyTree, converged: Array, flags: PyTree) -> dict[str, Any]:
    """A verdict's `status` and `converged` once the flagged components have failed after all."""

    def fail(codes: Array, is_flagged: Array) -> Array:
        is_nan = (codes == int(Status.NON_FINITE)) | (codes == int(Status.ALL_NAN))
        failed = xp.where(is_nan, int(Status.NON_FINITE), int(Status.FAILED)).astype(codes.dtype)
        return xp.where(is_flagged, failed, codes)

    is_clear = _count(jax.tree.leaves(flags)) == 0
    return {"status": jax.tree.map(fail, status, flags), "converged": converged & is_clear}


def misses(value: Array, bounds: Bounds) -> Array:
    low, high = (xp.asarray(limit).astype(value.dtype) for limit in bounds)
    return (value < low) | (value > high)


def _status(group: Readings, failed: Array, undefined: Array, unsupported: Array) -> Array:
    undefined = undefined | group.is_rounded
    causes = {
        Status.ALL_NAN: group.is_all_nan,
        Status.NON_FINITE: ~group.is_finite,
        Status.CONSTANT: group.is_constant & ~group.is_rounded,
        Status.COPIED: group.is_copied,
        Status.UNDEFINED: undefined | (unsupported & ~failed & ~group.is_nearly_constant),
        Status.FAILED: failed,
        Status.NEARLY_CONSTANT: group.is_nearly_constant,
    }
    return status_of(causes)


def _count(flags: list[Array]) -> Array:
    return functools.reduce(xp.add, (group.sum(dtype=xp.int32) for group in flags))


def _either(first: list[Array], second: list[Array]) -> list[Array]:
    return list(map(xp.logical_or, first, second))


def _condense(result: PyTree, grouping: Grouping, bounds: Bounds) -> tuple[PyTree, list[Array]]:
    """The worst value of `result` per component, or overall: as reported, and for each group."""
    leaves, treedef = jax.tree.flatten(result)
    leaves = list(map(xp.asarray, leaves))
    leaves = [x if xp.issubdtype(x.dtype, xp.floating) else x.astype(xp.float32) for x in leaves]
    shapes = grouping.event_shapes
    if grouping.treedef == treedef and all(map(_ends_in, leaves, shapes)):
        worst = [_worst(x, shape, bounds) for x, shape in zip(leaves, shapes, strict=True)]
        return grouping.treedef.unflatten(worst), grouping.pack(worst)
    if not any(x.size for x in leaves):
        raise ValueError("The function of a Threshold returned no numbers. Return its diagnostic.")
    overall = _worst(xp.concatenate([x.ravel() for x in leaves]), (), bounds)
    return overall, [overall] * len(grouping.groups)


def _ends_in(array: Any, shape: tuple[int, ...]) -> bool:
    return array.ndim >= len(shape) and array.shape[array.ndim - len(shape) :] == shape


def _worst(values: Array, shape: tuple[int, ...], bounds: Bounds) -> Array:
    """Over the axes before `shape`, the value that is furthest out of bounds, or nearest to it."""
    leading = tuple(range(values.ndim - len(shape)))
    low, high = -xp.highest(-values, leading), xp.highest(values, leading)
    return xp.where(misses(low, (bounds[0], math.inf)) | xp.isinf(bounds[1]), low, high)
