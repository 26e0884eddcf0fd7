"""Judge draws by a criterion."""

import enum
import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.measure import Grouping, Kernel, measure
from jaxdiag._core.named import with_names
from jaxdiag._core.precision import in_full_precision
from jaxdiag._core.printable import Printable
from jaxdiag._core.sample import CHAIN_AXIS, DRAW_AXIS, PyTree, Sample
from jaxdiag._core.shares import floor_share
from jaxdiag._core.variable import Variable
from jaxdiag.criteria._base import Bounds, Criterion, Extent, SampleRule, VariableRule, named_rules
from jaxdiag.criteria._modern import or_default


class Status(enum.IntEnum):
    """What `check` found for one component."""

    PASSED = 0
    CONSTANT = 1  # never moves; no obstacle unless every component is constant
    FAILED = 2
    NON_FINITE = 3  # has a NaN or infinite draw
    UNDEFINED = 4  # a statistic does not exist, as with too few draws or chains


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Printable):
    """The result of `check`. Print it to learn what failed, by how much, and what to try.

    Attributes:
        converged: one boolean, usable in a `while_loop`.
        status: a `Status` code per component, in a tree like the draws.
        values: each statistic by name: a tree like the draws, or one number for the whole model.
        limits: the lowest and the highest value that passes, by the same names.
        num_draws: the draws per chain that were judged.
    """

    converged: Array
    status: PyTree
    values: dict[str, PyTree]
    limits: dict[str, Array]
    num_draws: Array
    num_chains: int = field(metadata={"static": True})
    criterion: Criterion = field(metadata={"static": True})

    def __bool__(self) -> bool:
        # Otherwise `if check(draws):` would always hold.
        return bool(self.converged)


def check(
    draws: PyTree,
    criterion: Criterion | None = None,
    *,
    progress: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Verdict:
    """Whether the draws meet `criterion`, by default `Rhat(1.01) & BulkEss(400) & TailEss(400)`.

    NaN never passes. A constant component is no obstacle, unless all are constant. `progress`
    shows a bar while draws that are on disk or very large stream through the device.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> verdict = jd.check(draws.at[0, :, 1].add(1.0))
    >>> bool(verdict.converged), [jd.Status(code).name for code in verdict.status.tolist()]
    (False, ['PASSED', 'FAILED'])
    """
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis)
    return check_sample(sample, or_default(criterion), progress)


def check_sample(sample: Sample, criterion: Criterion, progress: bool = False) -> Verdict:
    verdict = in_full_precision(sample, lambda: _check(sample, criterion, progress))
    return with_named_fields(verdict, sample)


def with_named_fields(verdict: Verdict, sample: Sample) -> Verdict:
    status, values = with_names((verdict.status, verdict.values), sample.names)
    return replace(verdict, status=status, values=values)


class Readings(NamedTuple):
    """What was measured on one group of leaves."""

    values: dict[str, Array]
    is_finite: Array
    is_constant: Array
    is_decisive: Array | None = None


def _check(sample: Sample, criterion: Criterion, progress: bool) -> Verdict:
    grouping, readings = measure(
        Kernel(_read, (("criterion", criterion),)), sample, progress=progress
    )
    return verdict_on(sample, criterion, grouping, readings)


def check_in_passing(sample: Sample, criterion: Criterion, is_final: Array) -> Verdict:
    """A verdict of which only `converged` is reliable, unless it passes or `is_final`.

    Most checks of a run fail, and one failing variable is enough to know that.
    """
    settings = (
        ("criterion", criterion),
        ("num_variables", sum(map(math.prod, sample.event_shapes))),
    )
    grouping, readings = measure(
        Kernel(_look_for_failure, settings, until=_is_decisive), sample, is_final
    )
    return verdict_on(sample, criterion, grouping, readings)


def _look_for_failure(
    variable: Variable, is_final: Array, criterion: Criterion, num_variables: int
) -> Readings:
    readings, rules = _read(variable, criterion), named_rules(criterion)
    # A limit that is shared among variables is loosest if all of them vary.
    extent = Extent(
        variable.raw.num_chains, jnp.asarray(variable.raw.length), jnp.float32(num_variables)
    )
    fails = jnp.zeros_like(readings.is_finite)
    for name, value in readings.values.items():
        if not rules[name]._tolerated_share():
            fails |= _misses(value, rules[name]._bounds(extent))
    return readings._replace(is_decisive=fails & ~is_final)


def _is_decisive(readings: Any) -> Array:
    return readings.is_decisive


def verdict_on(
    sample: Sample, criterion: Criterion, grouping: Grouping, readings: list[Readings]
) -> Verdict:
    rules = named_rules(criterion).items()
    joint = {name: rule._evaluate(sample) for name, rule in rules if isinstance(rule, SampleRule)}
    return _judge(criterion, grouping, sample.num_chains, readings, joint, sample.length)


def _read(variable: Variable, criterion: Criterion) -> Readings:
    rules = named_rules(criterion).items()
    values = {
        name: rule._measure(variable) for name, rule in rules if isinstance(rule, VariableRule)
    }
    return Readings(variable.where_defined(values), variable.is_finite, variable.is_constant)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _judge(
    criterion: Criterion,
    grouping: Grouping,
    num_chains: int,
    readings: list[Readings],
    joint: dict[str, PyTree],
    num_draws: Array,
) -> Verdict:
    num_varying = _count([group.is_finite & ~group.is_constant for group in readings])
    extent = Extent(num_chains, num_draws.astype(jnp.int32), num_varying.astype(jnp.float32))
    failed = undefined = [jnp.zeros_like(group.is_finite) for group in readings]
    converged = (num_varying > 0) & (_count([~group.is_finite for group in readings]) == 0)
    values, limits = {}, {}
    for name, rule in named_rules(criterion).items():
        bounds = rule._bounds(extent)
        if name in joint:
            values[name], packed = _condense(joint[name], grouping, bounds)
        else:
            packed = [group.values[name] for group in readings]
            values[name] = grouping.unpack(packed)
        limits[name] = jnp.stack([jnp.asarray(x).astype(packed[0].dtype) for x in bounds])
        misses = [
            ~g.is_constant & _misses(x, bounds) for x, g in zip(packed, readings, strict=True)
        ]
        converged &= _count(misses) <= floor_share(rule._tolerated_share(), num_varying)
        failed = jax.tree.map(jnp.logical_or, failed, misses)
        undefined = jax.tree.map(lambda so_far, x: so_far | jnp.isnan(x), undefined, packed)
    status = list(map(_status, readings, undefined, failed))
    converged &= _count([codes == int(Status.UNDEFINED) for codes in status]) == 0
    return Verdict(
        converged, grouping.unpack(status), values, limits, extent.num_draws, num_chains, criterion
    )


def _count(flags: list[Array]) -> Array:
    return functools.reduce(jnp.add, (group.sum(dtype=jnp.int32) for group in flags))


def _misses(value: Array, bounds: Bounds) -> Array:
    low, high = (jnp.asarray(limit).astype(value.dtype) for limit in bounds)
    return (value < low) | (value > high)


def _status(group: Readings, undefined: Array, failed: Array) -> Array:
    """The first status that applies."""
    causes = {
        Status.NON_FINITE: ~group.is_finite,
        Status.CONSTANT: group.is_constant,
        Status.UNDEFINED: undefined,
        Status.FAILED: failed,
    }
    codes = jnp.full_like(failed, int(Status.PASSED), jnp.int32)
    for status, applies in reversed(causes.items()):
        codes = jnp.where(applies, int(status), codes)
    return codes


def _condense(result: PyTree, grouping: Grouping, bounds: Bounds) -> tuple[PyTree, list[Array]]:
    """The worst value of `result` per component, or overall: as reported, and for each group."""
    leaves, treedef = jax.tree.flatten(result)
    leaves = [x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32) for x in leaves]
    shapes = grouping.event_shapes
    if grouping.treedef == treedef and all(map(_ends_in, leaves, shapes)):
        worst = [_worst(x, shape, bounds) for x, shape in zip(leaves, shapes, strict=True)]
        return grouping.treedef.unflatten(worst), grouping.pack(worst)
    if not any(x.size for x in leaves):
        raise ValueError("The function of a Threshold returned no numbers. Return its diagnostic.")
    overall = _worst(jnp.concatenate([x.ravel() for x in leaves]), (), bounds)
    return overall, [overall] * len(grouping.groups)


def _ends_in(array: Any, shape: tuple[int, ...]) -> bool:
    return array.ndim >= len(shape) and array.shape[array.ndim - len(shape) :] == shape


def _worst(values: Array, shape: tuple[int, ...], bounds: Bounds) -> Array:
    """Over the axes before `shape`, the value that is furthest out of bounds, or nearest to it."""
    leading = tuple(range(values.ndim - len(shape)))
    lowest, highest = values.min(axis=leading), values.max(axis=leading)
    has_no_ceiling = isinstance(bounds[1], float) and math.isinf(bounds[1])
    return (
        lowest
        if has_no_ceiling
        else jnp.where(_misses(lowest, (bounds[0], math.inf)), lowest, highest)
    )
