"""`sample` and `warm_up`: NUTS and its warm-up, put together for the loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import as_jax
from jaxdiag._ops import on_host
from jaxdiag._sampling.call import Call
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.options import Options, step_count
from jaxdiag._sampling.run import Metadata, Run
from jaxdiag._sampling.sampler import Target
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.until import options_for
from jaxdiag._storage.checkpoint import digest_of_start
from jaxdiag._storage.placing import placed_as, sharded_as
from jaxdiag._util import options as checked
from jaxdiag._util.optional import require
from jaxdiag._util.programs import is_eager
from jaxdiag._util.trees import PyTree, count_chains, is_concrete, is_real, require_alike, to_host
from jaxdiag._util.words import plural
from jaxdiag.criteria import Psrf
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers._methods.adaptation import NutsWarmup
from jaxdiag.samplers._methods.initialisation import (
    Starts,
    evaluator,
    initialise,
    is_finite,
    nan_unless,
    steps_key,
)
from jaxdiag.samplers._methods.metric_choice import METRICS, rank_for, slowdown
from jaxdiag.samplers._methods.nuts import (
    MAX_TREE_DEPTH,
    NutsKernel,
    NutsParams,
    NutsState,
    NutsStep,
    add_gradients,
    total_gradients,
    tree_depth,
)
from jaxdiag.samplers._targets import rounding
from jaxdiag.samplers._targets.arguments import ModelData, has_same_data
from jaxdiag.samplers._targets.density import LogDensity, as_vectors, has_logdensity, one_chain
from jaxdiag.samplers._targets.numpyro_export import ModelOfRun
from jaxdiag.samplers._targets.numpyro_model import ModelDensity, NumPyroModel
from jaxdiag.samplers._targets.numpyro_sites import prepared
from jaxdiag.samplers._targets.precision import Cast, require_precision, with_enough_precision

_NUM_CHAINS, _MOST_RETRIES, _MOST_WARMUP = 4, 3, 2**29
# Chains that have not met in a whole warm-up may take long trees to nowhere for hours.
_MAX_UNSETTLED = np.int32(2000)
_FIRST_ROUNDING_CHECK = 128  # steps; until then the trees are short, and most warm-ups are over


def sample(
    key: Array,
    target: Any,
    initial_positions: PyTree = None,
    criterion: Criterion | None = None,
    *,
    num_chains: int | None = None,
    target_acceptance_rate: float | None = None,
    max_warmup: int = 2000,
    metric: str = "auto",
    max_tree_depth: int = MAX_TREE_DEPTH,
    resume: Run | None = None,
    **options: Any,
) -> Run:
    """Warm up NUTS until it has settled, then sample until `criterion` is met.

    It needs the extra `blackjax`, and works under `jit` and `vmap`. Print the run for its verdict.

    Args:
        target: the log density of one unconstrained position, or a `numpyro_model`. It is read
            anew at each call, and new data of the same shapes compile nothing.
        initial_positions: a pytree of unconstrained starts, with chains first. Spread them widely.
            A `numpyro_model` needs none, and then starts its chains in U(-2, 2).
        num_chains: by default as many as `initial_positions` has, or 4.
        target_acceptance_rate: with None, a divergence makes it drop the draws, shorten the step
            and sample again, up to three times. A number fixes the rate. Either way, a run whose
            draws have a divergence stops as `Stop.DIVERGENT`, and is not `converged`.
            `allow_divergences=True` waives that, and the retries.
        max_warmup, metric, max_tree_depth: the `max_steps` and the other options of `warm_up`.
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`. Here the defaults are `give_up=True`,
            `on_interrupt="return"`, and `max_steps=2000` if the warm-up has not settled.

    Returns:
        A `Run`, with its `warmup` and `num_gradients`. If float32 rounds the log density too
        coarsely, the run is made in float64, and holds NumPy arrays.

    Raises:
        ValueError: if the density or its gradient is not finite at a start, or if float64 is no
            cure for rounding. Under `jit` the run stops as `Stop.NON_FINITE` or `Stop.ROUNDING`.

    >>> def logdensity(x):
    ...     return -jnp.sum((x - 3) ** 2) / 2
    >>> run = jd.sample(jax.random.key(0), logdensity, jnp.linspace(-2, 2, 4))
    >>> bool(run.converged), round(float(run.draws.mean()))
    (True, 3)
    """
    defaults = {"give_up": True, "on_interrupt": "return" if is_eager() else "raise"}
    chosen = options_for("sample", criterion, defaults | options)
    if "max_steps" not in options:
        chosen = replace(chosen, schedule=chosen.schedule._replace(max_unsettled=_MAX_UNSETTLED))
    max_steps = step_count("max_warmup", max_warmup, _MOST_WARMUP)
    warmup = _warmup(chosen, max_steps, target_acceptance_rate, max_tree_depth)
    if resume is not None:
        if not isinstance(resume, Run) or resume.warmup is None:
            raise TypeError("resume is not a Run of sample. Pass what an earlier call returned.")
        require_single_run(resume)
    num_chains = _count_chains(initial_positions, num_chains, resume)
    if resume is None and initial_positions is not None:
        size = superchain_size(criterion, num_chains)
        warn_unless_shared(initial_positions, size, "initial_positions")
    call, start = Call(chosen), initial_positions if resume is None else resume
    work = partial(_sample, call, warmup, metric, num_chains, key, start)
    return call.carry_out(lambda: with_enough_precision(partial(_on, target, work), call, resume))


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
    # It is a run of no steps, so the criterion only has to be quick to compile.
    options = options_for("warm_up", Psrf(upper=False), {"capacity": 8})
    none = options.schedule._replace(max_steps=np.int32(0), max_unsettled=np.int32(0))
    call, had_float64 = Call(replace(options, schedule=none)), jax.enable_x64.value
    max_steps = step_count("max_steps", max_steps, _MOST_WARMUP)
    warmup = _warmup(options, max_steps, target_acceptance_rate, max_tree_depth)
    num_chains, steps = _count_chains(initial_positions, None, None), []

    def work(cast: Cast, density: LogDensity, data: ModelData) -> Run:
        steps.append(NutsStep(density, warmup.max_tree_depth, jax.enable_x64.value != had_float64))
        return _sample(
            call, warmup, metric, num_chains, key, initial_positions, cast, density, data
        )

    run = call.carry_out(
        lambda: with_enough_precision(partial(_on, logdensity_fn, work), call, None)
    )
    state, report = run.state, run.warmup
    if not is_eager():
        is_fine = run.stop != int(Stop.ROUNDING)
        state, report = (
            nan_unless(is_fine, state),
            report._replace(settled=report.settled & is_fine),
        )
    return WarmUp(steps[-1], state, run.params, *report)


def _warmup(options: Options, max_steps: Any, rate: Any, max_tree_depth: Any) -> NutsWarmup:
    most_retries = 0 if options.allow_divergences or rate is not None else _MOST_RETRIES
    if not isinstance(rate, jax.core.Tracer):
        rate = math.nan if rate is None else checked.inside("target_acceptance_rate", rate, 0, 1)
    return NutsWarmup(max_steps, rate, np.int32(most_retries), tree_depth(max_tree_depth))


def _on(given: Any, action: Callable[[Cast, LogDensity, ModelData], Run], cast: Cast) -> Run:
    require("blackjax", "blackjax")
    if isinstance(given, NumPyroModel):
        return ModelDensity.apply(
            partial(action, cast), cast, given.model, given.args, given.kwargs
        )
    if not callable(given):
        raise TypeError(
            f"The target is a {type(given).__name__}. Pass a function that gives the log density "
            "of a position, or numpyro_model(model, *args, **kwargs)."
        )
    return LogDensity.apply(partial(action, cast), cast, given)


def _sample(
    call: Call,
    warmup: NutsWarmup,
    metric: str,
    num_chains: int,
    key: Array,
    start: Any,
    cast: Cast,
    density: LogDensity,
    data: ModelData,
) -> Run:
    """`start` is the initial positions, or None, or a run to continue."""
    resume, depth = start if isinstance(start, Run) else None, warmup.max_tree_depth
    is_same = resume is None or has_same_data(resume.params.data, data)
    positions = cast(start) if resume is None else resume.state.kernel_state.position
    posterior = density.posterior(data, _position_like(positions, density.shapes(data)))
    kernel, rank = (
        NutsKernel(posterior, depth),
        rank_for(checked.choice("metric", metric, METRICS), posterior),
    )
    rank = rank if resume is None else len(resume.params.tuning.metric.lengths)
    warmup = replace(warmup, slowdown=slowdown(metric, posterior))
    starts = Starts(num_chains, superchain_size(call.options.criterion, num_chains), rank)
    evaluate = evaluator(call.options.sampler(kernel), key, starts, positions)
    if resume is None:
        key, start, params = initialise(evaluate, kernel, starts, key, positions)
        if is_eager():
            _require_finite(start, positions, partial(density.advice, data))
            start = as_jax(sharded_as(start, (positions, posterior)), (positions, posterior))
    else:
        key, params = steps_key(key), None

    def inputs() -> dict[str, Any]:
        rate = None if math.isnan(warmup.rate) else warmup.rate
        own = {
            "metric": metric,
            "target_acceptance_rate": rate,
            "max_warmup": int(warmup.max_steps),
        }
        own |= {"max_tree_depth": depth} | (digest_of_start(positions) if resume is None else {})
        return data.inputs() | own

    def fits(state: NutsState) -> Any:
        position = state.kernel_state.position
        return is_same & has_logdensity(posterior.density, state.logdensity, position)

    def check_rounding(state: NutsState) -> Any:
        def point_at(positions: PyTree) -> Any:
            vectors = as_vectors(positions)
            return evaluate(vectors, np.ones(len(vectors), bool)).kernel_state

        position = state.kernel_state.position
        error = rounding.rounding_error(posterior.density, position, evaluate=point_at)
        if is_eager():
            spent = np.int32(rounding.GRADIENTS_PER_CHAIN) * (
                np.arange(num_chains) < rounding.NUM_CHAINS
            )
            with on_host():
                spent = add_gradients(to_host(state.num_gradients), spent)
            state = state._replace(num_gradients=placed_as(spent, state.num_gradients))
        return require_precision(error, state)

    def annotate(run: Run) -> Run:
        with on_host(is_eager()):
            counts = to_host(run.state.num_gradients) if is_eager() else run.state.num_gradients
            total = as_jax(total_gradients(counts))
        is_model = isinstance(density, ModelDensity)
        model = ModelOfRun(prepared(density.function), density.arguments) if is_model else None
        metadata = Metadata(None, depth, model).after(run.metadata)
        params = run.params._replace(data=data)
        return replace(run, num_gradients=total, params=params, metadata=metadata)

    target = Target(
        inputs, posterior.whole(), fits, check_rounding, _FIRST_ROUNDING_CHECK, annotate
    )
    return call.sample(key, kernel, start, params, target, warmup)


def _require_finite(state: NutsState, positions: PyTree, advice: Callable[[], str]) -> None:
    with on_host():
        flags = is_finite(state)
    place = "any start that was tried" if positions is None else "initial_positions"
    for subject, is_fine in zip(("The", "The gradient of the"), flags, strict=True):
        if chains := np.flatnonzero(~is_fine).tolist():
            raise ValueError(
                f"{subject} log density is not finite at {place}, in chains {chains}. {advice()}"
            )


def _position_like(positions: PyTree, known: PyTree | None) -> PyTree:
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
    if not sum(x.size for x in jax.tree.leaves(shapes)):
        raise ValueError("initial_positions has no coordinates. Pass at least one for each chain.")
    return shapes


def _count_chains(positions: PyTree, num_chains: int | None, resume: Run | None) -> int:
    if resume is not None:
        return resume.verdict.num_chains
    asked = None if num_chains is None else checked.integer("num_chains", num_chains, 1)
    if positions is None:
        return asked or _NUM_CHAINS
    given = count_chains(positions, "initial_positions")
    if asked not in (None, given):
        raise ValueError(
            f"initial_positions has {given} chains on its first axis, but num_chains={asked}. "
            "Leave num_chains out."
        )
    return given
