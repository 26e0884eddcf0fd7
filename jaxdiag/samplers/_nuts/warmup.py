"""`warm_up`: from a target and its starts to a kernel that is ready to sample."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.results import without_guards
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.programs import cold_program
from jaxdiag._sampling.run import Run, Stop
from jaxdiag._sampling.warming import Warm, Warmed, as_operand, to_the_end
from jaxdiag._util import options
from jaxdiag._util.optional import require
from jaxdiag._util.trees import (
    PyTree,
    all_finite,
    count_chains,
    is_concrete,
    is_real,
    require_alike,
    to_host,
)
from jaxdiag._util.words import plural
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._numpyro_data import ModelData
from jaxdiag.samplers._nuts.adaptation import Adaptation, adapt, begin, for_sampling
from jaxdiag.samplers._nuts.approach import approach
from jaxdiag.samplers._nuts.counting import total_gradients
from jaxdiag.samplers._nuts.model import ModelTarget, NumPyroModel
from jaxdiag.samplers._nuts.step import NutsParams, NutsState, NutsStep
from jaxdiag.samplers._nuts.target import Layout, Target
from jaxdiag.samplers._nuts.transition import Point

T = TypeVar("T")

_METRICS = ("auto", "diagonal", "low_rank", "dense")
_MOST_DENSE, _LOW_RANK = 200, 32


class WarmUpReport(NamedTuple):
    """A warm-up's steps per chain, its gradients over all chains, and whether it ended itself."""

    num_steps: Array
    num_gradients: Array
    settled: Array

    def _remarks(self, run: Run) -> Iterator[str]:
        """The paragraphs that it adds to the text of a single, concrete run."""
        steps, gradients = plural(int(self.num_steps), "step"), int(to_host(run.num_gradients))
        if self.settled:
            yield f"The warm-up settled after {steps}. It all took {plural(gradients, 'gradient')}."
        elif run.stop.item() != Stop.NON_FINITE:
            yield f"The warm-up did not settle in {steps}."
        if retries := int(run.params.num_retries):
            outcome = "That did not cure them." if run.stop.item() == Stop.DIVERGENT else ""
            yield f"Divergences caused {plural(retries, 'restart')} with a shorter step. {outcome}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class WarmUp:
    """What `sample_until` takes as `step`, `state` and `params`, and what it cost to get them.

    Attributes:
        num_steps: the steps that each chain took.
        num_gradients: the gradients of all chains.
        settled: whether the chains met and the metric ceased to change within `max_steps`.
    """

    step: NutsStep = field(metadata={"static": True})
    state: NutsState
    params: NutsParams
    num_steps: Array
    num_gradients: Array
    settled: Array

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "WarmUp(<abstract>)"
        settled = to_host(self.settled)
        if settled.ndim:
            return f"{settled.sum():,} of {plural(settled.size, 'warm-up')} settled."
        return (
            f"The warm-up {'settled after' if settled else 'did not settle in'} "
            f"{plural(int(self.num_steps), 'step')} "
            f"({plural(int(self.num_gradients), 'gradient')})."
        )


def warm_up(
    key: Array,
    logdensity_fn: Callable[[PyTree], Array],
    initial_positions: PyTree,
    *,
    target_acceptance_rate: float = 0.8,
    max_steps: int = 2000,
    metric: str = "auto",
) -> WarmUp:
    """Adapt BlackJAX's NUTS until its metric has settled. Needs the extra `blackjax`.

    The chains pool their draws and gradients to estimate the metric, but never their positions.

    Args:
        logdensity_fn: the log density of one unconstrained position. Arrays bound to it by
            `jax.tree_util.Partial` are operands, so new ones of the same shapes compile nothing.
        initial_positions: a pytree with chains first. Spread them widely.
        target_acceptance_rate: higher means shorter steps and fewer divergences.
        max_steps: if the result has not `settled` by then, the kernel is valid, but may be slow.
        metric: `"diagonal"`, `"low_rank"` with 32 directions, or `"dense"`. `"auto"` is dense up
            to 200 coordinates and low-rank beyond.

    Returns:
        A `warm` for `sample_until(key, warm.step, warm.state, params=warm.params)`, which also has
        `num_steps`, `num_gradients` and `settled`.
    """
    settings = Settings.of("max_steps", max_steps, metric, target_acceptance_rate)

    def warm_up_target(target: Target, data: ModelData) -> WarmUp:
        start = first_carry(key, initial_positions, settings, target, data)
        end = to_the_end(warm_of(key, settings, target, data), start)
        return WarmUp(NutsStep(target), end.state, end.params, *end.report)

    return with_target(logdensity_fn, warm_up_target)


class Settings(NamedTuple):
    """The options of a warm-up, checked. The last two are for starts that we draw."""

    metric: str
    max_steps: Any
    rate: Any
    num_chains: int = 4
    superchain_size: int = 1

    @classmethod
    def of(cls, steps_name: str, max_steps: Any, metric: Any, rate: Any) -> "Settings":
        if not isinstance(max_steps, jax.core.Tracer):
            max_steps = np.int32(min(options.integer(steps_name, max_steps, 1), 2**29))
        if not isinstance(rate, jax.core.Tracer):
            rate = (
                math.nan if rate is None else options.inside("target_acceptance_rate", rate, 0, 1)
            )
        return cls(options.choice("metric", metric, _METRICS), max_steps, rate)


def with_target(given: Any, action: Callable[[Target, ModelData], T]) -> T:
    require("blackjax", "blackjax")
    with without_guards():
        if isinstance(given, NumPyroModel):
            return ModelTarget.apply(action, given.model, given.args, given.kwargs)
        if not callable(given):
            raise TypeError(
                f"The target is a {type(given).__name__}. Pass a function that gives the log "
                "density of a position, or numpyro_model(model, *args, **kwargs)."
            )
        return Target.apply(action, given)


class Carry(NamedTuple):
    """A warm-up between two slices. `like` is a position, which tells the layout of the vectors."""

    adaptation: Adaptation
    like: PyTree


def first_carry(
    key: Array, positions: PyTree, settings: Settings, target: Target, data: ModelData
) -> Carry:
    if positions is not None:
        count_chains(positions, "initial_positions")
    fixed = (target, settings._replace(max_steps=None, rate=None))
    carry, faults = _compiled_start(fixed, key, positions, data, settings.max_steps)
    if not isinstance(faults, jax.core.Tracer) and (faults := to_host(faults)).any():
        subject = "The log density" if faults[:, 0].any() else "The gradient of the log density"
        chains = np.flatnonzero(faults[:, 0] if faults[:, 0].any() else faults[:, 1]).tolist()
        place = "any start that was tried" if positions is None else "initial_positions"
        raise ValueError(
            f"{subject} is not finite at {place}, in chains {chains}. {target.advice(data)}"
        )
    return carry


def warm_of(key: Array, settings: Settings, target: Target, data: ModelData) -> Warm:
    def warm(carry: Carry, steps: int | None) -> Warmed:
        limits = as_operand(steps), settings.max_steps, settings.rate
        warmed = _compiled_slice(target, key, carry, data, *limits)
        return warmed._replace(params=warmed.params._replace(data=data))  # which spares a copy

    return warm


@partial(cold_program, optimise=True)
def _compiled_start(fixed: tuple[Target, Settings], *operands: Any) -> Any:
    return with_auto_axes(partial(_start, *fixed), *operands)


@partial(cold_program, optimise=True)
def _compiled_slice(target: Target, *operands: Any) -> Warmed:
    return with_auto_axes(partial(_slice, target), *operands)


def _slice(
    target: Target, key: Array, carry: Carry, data: ModelData, steps: Array, *limits: Array
) -> Warmed:
    layout, max_steps, rate = (
        Layout(carry.like),
        jnp.int32(limits[0]),
        jnp.asarray(limits[1], float),
    )
    point_at, until = target.evaluator(data, layout), carry.adaptation.num_steps + steps
    now = adapt(point_at, jax.random.split(key)[1], carry.adaptation, until, max_steps, rate)
    return Warmed(
        carry._replace(adaptation=now),
        now.num_steps,
        jnp.where(now.plan.is_last, now.plan.stretch_end, -1),
        NutsStep(target).state_at(data, layout, now.points, now.num_gradients),
        NutsParams(for_sampling(now, may_shorten=jnp.isnan(rate)), ModelData(), jnp.int32(0)),
        WarmUpReport(now.num_steps, total_gradients(now.num_gradients), now.plan.settled),
    )


def _start(
    target: Target,
    settings: Settings,
    key: Array,
    positions: PyTree,
    data: ModelData,
    max_steps: Array,
) -> tuple[Carry, Array]:
    """Also for each chain whether its start's density and gradient were unusable."""
    start_key = jax.random.split(key)[0]
    layout = _layout_of(positions, target.shapes(data))
    point_at = target.evaluator(data, layout)

    def from_drawn(group: Array) -> tuple[Point, Array]:
        def draw(attempt: Array) -> Array:
            own = jax.random.fold_in(start_key, group + attempt * settings.num_chains)
            return jax.random.uniform(own, (layout.size,), minval=-2, maxval=2)

        return approach(point_at, jnp.zeros(layout.size), draw)

    if positions is None:
        groups = np.arange(settings.num_chains, dtype=np.int32) // settings.superchain_size
        points, spent = each_chain(from_drawn, groups)
    else:
        points, spent = each_chain(lambda x: approach(point_at, x, None), layout.vectors(positions))
    is_usable = jax.vmap(all_finite)(points)
    has_density = jnp.isfinite(points.logdensity) & jnp.isfinite(points.position).all(axis=1)
    # Under jit nothing can be raised, so NaN has to stop the run at its first check.
    points = points._replace(position=jnp.where(is_usable[:, None], points.position, jnp.nan))

    start = begin(points, _rank(settings.metric, layout.size), jnp.int32(max_steps), spent)
    return Carry(start, layout.tree(points.position)), jnp.stack([~has_density, ~is_usable], axis=1)


def _layout_of(positions: PyTree, known: PyTree | None) -> Layout:
    """That of the starts, which must be like the `known` shapes of a position, or else of those."""
    if positions is None:
        if known is None:
            raise TypeError(
                "A log density needs initial_positions, with chains first. Only a "
                "numpyro_model(model, *args, **kwargs) finds its own."
            )
        return Layout(known, 0)

    def one_position(leaf: Array) -> jax.ShapeDtypeStruct:
        if not is_real(leaf.dtype):
            raise TypeError(f"initial_positions holds {leaf.dtype}. Pass real numbers.")
        is_wide = jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize >= 4
        return jax.ShapeDtypeStruct(
            leaf.shape[1:], leaf.dtype if is_wide else jnp.result_type(float)
        )

    shapes = jax.tree.map(one_position, positions)
    if known is not None:
        require_alike("A start", shapes, "the model's unconstrained position", known)
    if not (layout := Layout(shapes, 0)).size:
        raise ValueError("initial_positions has no coordinates. Pass at least one for each chain.")
    return layout


def _rank(metric: str, dim: int) -> int:
    if metric == "auto":
        metric = "dense" if dim <= _MOST_DENSE else "low_rank"
    return {"diagonal": 0, "low_rank": min(dim, _LOW_RANK), "dense": dim}[metric]
