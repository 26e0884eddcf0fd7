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
from jaxdiag._sampling.programs import cold_program, is_eager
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
from jaxdiag.samplers._density import Layout, one_chain
from jaxdiag.samplers._numpyro_data import ModelData
from jaxdiag.samplers._nuts.adaptation import Adaptation, adapt, begin, for_sampling
from jaxdiag.samplers._nuts.approach import approach
from jaxdiag.samplers._nuts.counting import add_gradients, total_gradients
from jaxdiag.samplers._nuts.model import ModelTarget, NumPyroModel
from jaxdiag.samplers._nuts.step import NutsKernel, NutsParams, NutsState, NutsStep
from jaxdiag.samplers._nuts.target import Posterior, Target
from jaxdiag.samplers._nuts.transition import MAX_TREE_DEPTH, Point, tree_depth
from jaxdiag.samplers._precision import Cast, RoundingCheck, with_enough_precision
from jaxdiag.samplers._rounding import GRADIENTS_PER_CHAIN, NUM_CHAINS

T = TypeVar("T")

_METRICS = ("auto", "diagonal", "low_rank", "dense")
_MOST_DENSE, _LOW_RANK = 200, 32
_FIRST_ROUNDING_CHECK = 128  # steps; until then the trees are short, and most warm-ups are over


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
    max_tree_depth: int = MAX_TREE_DEPTH,
) -> WarmUp:
    """Adapt BlackJAX's NUTS until its metric has settled. Needs the extra `blackjax`.

    The chains pool their draws and gradients to estimate the metric, but never their positions.

    Args:
        logdensity_fn: the log density of one unconstrained position.
        initial_positions: a pytree with chains first. Spread them widely.
        target_acceptance_rate: higher means shorter steps and fewer divergences.
        max_steps: if the result has not `settled` by then, the kernel is valid, but may be slow.
        metric: `"diagonal"`, `"low_rank"` with 32 directions, or `"dense"`. `"auto"` is dense up
            to 200 coordinates and low-rank beyond.
        max_tree_depth: a trajectory has fewer than `2**max_tree_depth` steps.

    Returns:
        A `warm` for `sample_until(key, warm.step, warm.state, params=warm.params)`, which also has
        `num_steps`, `num_gradients` and `settled`.
    """
    settings = Settings.of("max_steps", max_steps, metric, target_acceptance_rate, max_tree_depth)
    if initial_positions is not None:
        count_chains(initial_positions, "initial_positions")
    had_float64 = jnp.result_type(float) == np.float64

    def warm_up_target(cast: Cast, target: Target, data: ModelData) -> WarmUp:
        positions = cast(initial_positions)
        posterior = target.posterior(data, position_like(positions, target.shapes(data)))
        kernel = NutsKernel(posterior, settings.max_tree_depth)
        start = first_carry(key, positions, settings, kernel, target, data)
        end = to_the_end(warm_of(key, settings, kernel, data), start)
        state, report = end.state, end.report
        if not is_eager():
            fails = rounding_check(kernel).fails(state)
            state, report = nan_if(fails, state), report._replace(settled=report.settled & ~fails)
        is_widened = not had_float64 and jnp.result_type(float) == np.float64
        step = NutsStep(target, settings.max_tree_depth, is_widened)
        return WarmUp(step, state, end.params._replace(data=data), *report)

    return with_enough_precision(partial(with_target, logdensity_fn, warm_up_target))


class Settings(NamedTuple):
    """The options of a warm-up, checked. The last two are for starts that we draw."""

    metric: str
    max_steps: Any
    rate: Any
    max_tree_depth: int
    num_chains: int = 4
    superchain_size: int = 1

    @classmethod
    def of(cls, steps_name: str, max_steps: Any, metric: Any, rate: Any, depth: Any) -> "Settings":
        if not isinstance(max_steps, jax.core.Tracer):
            max_steps = np.int32(min(options.integer(steps_name, max_steps, 1), 2**29))
        if not isinstance(rate, jax.core.Tracer):
            rate = (
                math.nan if rate is None else options.inside("target_acceptance_rate", rate, 0, 1)
            )
        return cls(options.choice("metric", metric, _METRICS), max_steps, rate, tree_depth(depth))


def with_target(given: Any, action: Callable[[Cast, Target, ModelData], T], cast: Cast) -> T:
    require("blackjax", "blackjax")
    act = partial(action, cast)
    with without_guards():
        if isinstance(given, NumPyroModel):
            return ModelTarget.apply(act, cast, given.model, given.args, given.kwargs)
        if not callable(given):
            raise TypeError(
                f"The target is a {type(given).__name__}. Pass a function that gives the log "
                "density of a position, or numpyro_model(model, *args, **kwargs)."
            )
        return Target.apply(act, cast, given)


class Carry(NamedTuple):
    """A warm-up between two slices. `like` is a position, which tells the layout of the vectors."""

    adaptation: Adaptation
    like: PyTree


def first_carry(
    key: Array,
    positions: PyTree,
    settings: Settings,
    kernel: NutsKernel,
    target: Target,
    data: ModelData,
) -> Carry:
    fixed = (kernel.posterior, settings._replace(max_steps=None, rate=None))
    carry, faults = _compiled_start(fixed, key, positions, settings.max_steps)
    if not isinstance(faults, jax.core.Tracer) and (faults := to_host(faults)).any():
        subject = "The log density" if faults[:, 0].any() else "The gradient of the log density"
        chains = np.flatnonzero(faults[:, 0] if faults[:, 0].any() else faults[:, 1]).tolist()
        place = "any start that was tried" if positions is None else "initial_positions"
        raise ValueError(
            f"{subject} is not finite at {place}, in chains {chains}. {target.advice(data)}"
        )
    return carry


def warm_of(key: Array, settings: Settings, kernel: NutsKernel, data: ModelData) -> Warm:
    def warm(carry: Carry, steps: int | None, spent: int = 0) -> Warmed:
        limits = as_operand(steps), np.int32(spent), settings.max_steps, settings.rate
        warmed = _compiled_slice(kernel, key, carry, *limits)
        return warmed._replace(params=warmed.params._replace(data=data.bare))  # which spares a copy

    def charge(warmed: Warmed) -> Warmed:
        return warm(warmed.carry, 0, GRADIENTS_PER_CHAIN)

    return rounding_check(kernel).during(warm, _FIRST_ROUNDING_CHECK, charge)


def rounding_check(kernel: NutsKernel) -> RoundingCheck:
    return RoundingCheck(kernel.posterior.density, lambda state: (state.kernel_state.position,))


def nan_if(fails: Array, state: NutsState) -> NutsState:
    """Under `jit` nothing can be raised, so NaN has to stop the run at its first check."""

    def spoil(leaf: Array) -> Array:
        return jnp.where(fails, jnp.nan, leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(spoil, state)


@partial(cold_program, optimise=True)
def _compiled_start(fixed: tuple[Posterior, Settings], *operands: Any) -> Any:
    return with_auto_axes(partial(_start, fixed[1]), *operands, fixed[0])


@partial(cold_program, optimise=True)
def _compiled_slice(kernel: NutsKernel, key: Array, carry: Carry, *limits: Any) -> Warmed:
    return with_auto_axes(_slice, key, carry, kernel, *limits)


def _slice(
    key: Array, carry: Carry, kernel: NutsKernel, steps: Array, spent: Array, *limits: Array
) -> Warmed:
    """`spent` is what each chain that the check of rounding looks at has spent on it."""
    layout, now, depth = Layout(carry.like), carry.adaptation, kernel.max_tree_depth
    max_steps, rate = jnp.int32(limits[0]), jnp.asarray(limits[1], float)
    spent = jnp.where(np.arange(len(now.num_gradients)) < NUM_CHAINS, spent, 0)
    now = now._replace(num_gradients=add_gradients(now.num_gradients, spent))
    point_at, until = kernel.posterior.evaluator(layout), now.num_steps + steps
    now = adapt(point_at, jax.random.split(key)[1], now, until, max_steps, rate, depth)
    return Warmed(
        carry._replace(adaptation=now),
        now.num_steps,
        jnp.where(now.plan.is_last, now.plan.stretch_end, -1),
        kernel.state_at(layout, now.points, now.num_gradients),
        NutsParams(for_sampling(now, jnp.isnan(rate), depth), ModelData(), jnp.int32(0)),
        WarmUpReport(now.num_steps, total_gradients(now.num_gradients), now.plan.settled),
    )


def _start(
    settings: Settings, key: Array, positions: PyTree, max_steps: Array, posterior: Posterior
) -> tuple[Carry, Array]:
    """Also for each chain whether its start's density and gradient were unusable."""
    start_key = jax.random.split(key)[0]
    layout = Layout(posterior.like, 0)
    point_at = posterior.evaluator(layout)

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


def position_like(positions: PyTree, known: PyTree | None) -> PyTree:
    """The shapes of one start, which must be the `known` ones of a position, or else those."""
    if positions is None:
        if known is None:
            raise TypeError(
                "A log density needs initial_positions, with chains first. Only a "
                "numpyro_model(model, *args, **kwargs) finds its own."
            )
        return known

    def as_float(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        if not is_real(leaf.dtype):
            raise TypeError(f"initial_positions holds {leaf.dtype}. Pass real numbers.")
        is_wide = jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize >= 4
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype if is_wide else jnp.result_type(float))

    shapes = jax.tree.map(as_float, one_chain(positions))
    if known is not None:
        require_alike("A start", shapes, "the model's unconstrained position", known)
    if not Layout(shapes, 0).size:
        raise ValueError("initial_positions has no coordinates. Pass at least one for each chain.")
    return shapes


def _rank(metric: str, dim: int) -> int:
    if metric == "auto":
        metric = "dense" if dim <= _MOST_DENSE else "low_rank"
    return {"diagonal": 0, "low_rank": min(dim, _LOW_RANK), "dense": dim}[metric]
