"""Compute a statistic of every variable, or a function of whole arrays, by the route that suits."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

from jaxdiag._core.uneven import uneven
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import Draws, working_dtype
from jaxdiag._draws.slabs import is_out_of_core
from jaxdiag._execute import route
from jaxdiag._execute.compiled import measure_compiled
from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.host import measure_on_host
from jaxdiag._execute.route import Route
from jaxdiag._execute.sharded import placement_of, replicated
from jaxdiag._execute.statistic import Statistic
from jaxdiag._execute.streamed import measure_streamed
from jaxdiag._ops import on_host
from jaxdiag._ops.blocks import Blocking
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.progress import Report, counter

_LARGEST_JOINED_BYTES = 2**26  # joining leaves within a program copies them


def measure(
    statistic: Statistic,
    sample: Draws,
    *operands: Any,
    report: Report | None = None,
) -> tuple[Grouping, list[Any]]:
    """The results for each group of leaves, in NumPy or JAX. Their own axes precede the event's."""
    if sample.chain_lengths is not None or sample.log_weights is not None:
        operands = sample.chain_lengths, sample.log_weights, *operands
        statistic = Statistic(_of_uneven, (("statistic", statistic),))
    advance = counter(report, sample.num_variables) if report else lambda _: None
    groups, results = [], []
    for members in _alike(sample):
        chosen = route.choose_route(statistic, sample.part(members), operands)
        for group in _joinable(sample, members) if chosen is Route.COMPILED else [members]:
            task = statistic, sample.part(group), operands
            if chosen is Route.HOST:
                results.append(measure_on_host(*task, advance))
            elif chosen is Route.COMPILED:
                results.append(measure_compiled(*task, Blocking()))
                advance(task[1].num_variables)
            else:
                results.append(measure_streamed(*task, advance, chosen is not Route.STREAMED))
            groups.append(tuple(group))
    return Grouping(sample.treedef, sample.event_shapes, tuple(groups)), results


def evaluate(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    *operands: Any,
    work: int = 0,
    gathers: bool = False,
) -> Any:
    """`function(*static, *operands)`, in NumPy or JAX.

    Args:
        work: its cost in draws. Without one it is never worth compiling.
        gathers: whether it needs whole copies of sharded operands.
    """
    if route.runs_on_host((function, static), operands, work):
        with on_host():
            return function(*static, *jax.device_get(operands))
    if gathers:
        return run_compiled(_gathered, (function, static), *operands)
    return run_compiled(function, static, *operands)


def conclude(
    function: Callable[..., Any], static: tuple[Hashable, ...], results: Any, *operands: Any
) -> Any:
    """`evaluate` for the results of `measure`, which stay on the device if they are there."""
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(results)):
        return run_compiled(function, static, results, *operands)
    return evaluate(function, static, results, *operands)


def _of_uneven(
    variable: Variable, lengths: Any, log_weights: Any, *operands: Any, statistic: Statistic
) -> Any:
    return statistic(uneven(variable, lengths, log_weights), *operands)


def _gathered(function: Callable[..., Any], static: tuple[Hashable, ...], *operands: Any) -> Any:
    return replicated(partial(function, *static), *operands)


def _alike(sample: Draws) -> list[list[int]]:
    """The leaves that have one type and lie in the same way. Sharded events cannot be joined."""
    kinds: dict[Hashable, list[int]] = {}
    for index, (leaf, axes) in enumerate(zip(sample.leaves, sample.axes, strict=True)):
        placement = placement_of(leaf, axes)
        kind = working_dtype(leaf.dtype), placement, is_out_of_core(leaf)
        kinds.setdefault(index if placement and placement.event else kind, []).append(index)
    return list(kinds.values())


def _joinable(sample: Draws, members: list[int]) -> list[list[int]]:
    def is_large(index: int) -> bool:
        return (
            sample.leaves[index].size * sample.leaves[index].dtype.itemsize > _LARGEST_JOINED_BYTES
        )

    small = [index for index in members if not is_large(index)]
    return [*filter(None, [small]), *([index] for index in members if is_large(index))]
