"""NUTS, its warm-up and its target, put together for the loop."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.results import as_jax
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._ops import on_host
from jaxdiag._sampling.call import Call
from jaxdiag._sampling.inits import superchain_size
from jaxdiag._sampling.options import step_count
from jaxdiag._sampling.run import Metadata, Run
from jaxdiag._sampling.sampler import Target
from jaxdiag._storage.checkpoint import digest_of_start
from jaxdiag._util import options as checked
from jaxdiag._util.optional import require
from jaxdiag._util.programs import is_eager, run_compiled
from jaxdiag._util.trees import (
    PyTree,
    as_floats,
    count_chains,
    is_real,
    readable,
    require_alike,
)
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._methods.adaptation import NutsWarmup
from jaxdiag.samplers._methods.hmc import HmcState, total_gradients
from jaxdiag.samplers._methods.initialisation import (
    Evaluator,
    Starts,
    steps_key,
)
from jaxdiag.samplers._methods.metric_choice import rank_for, slowdown
from jaxdiag.samplers._methods.nuts import NutsKernel, tree_depth
from jaxdiag.samplers._methods.relabelling import Swaps
from jaxdiag.samplers._targets.arguments import ModelData, has_same_data
from jaxdiag.samplers._targets.density import (
    LogDensity,
    TracedPartial,
    has_logdensity,
    one_chain,
    parts_of,
)
from jaxdiag.samplers._targets.precision import Cast, with_enough_precision

_NUM_CHAINS, _MOST_RETRIES, _MOST_WARMUP = 4, 3, 2**29
_FIRST_ROUNDING_CHECK = 128  # steps; until then the trees are short, and most warm-ups are over


@dataclass(frozen=True)
class Fitting:
    """A call of `sample` or `warm_up`. It starts from `positions`, or from those that it draws."""

    call: Call
    warmup: NutsWarmup
    metric: str
    key: Array
    positions: PyTree
    num_chains: int
    resume: Run | None = None
    recentre: bool = False
    min_steps_with_effects: int | None = None
    reading: dict[str, Any] = field(default_factory=dict)

    def on(self, target: Any) -> tuple[Run, LogDensity]:
        """The run, and the target without its data."""
        require("blackjax", "blackjax")
        kind, *function = parts_of(target)

        def sample(cast: Cast, density: LogDensity, data: ModelData) -> Run:
            densities.append(density)
            return self._sample(cast, density, data)

        def work(cast: Cast) -> Run:
            return kind.apply(partial(sample, cast), cast, *function)  # type: ignore[arg-type]

        densities: list[LogDensity] = []
        return with_enough_precision(work, self.call, self.resume, kind.needs_float64), densities[
            -1
        ]

    def _sample(self, cast: Cast, density: LogDensity, data: ModelData) -> Run:
        resume, options, depth = self.resume, self.call.options, self.warmup.max_tree_depth
        is_same = resume is None or has_same_data(resume.params.data, data)
        positions = cast(self.positions) if resume is None else resume.state.kernel_state.position
        density = replace(density, **self.reading, variables=options.variables)
        shapes, weights = density.layout(data)
        like = _position_like(positions, shapes)
        if self._may_recentre():
            density = replace(density, effects=density.group_effects(data, like))
        posterior = density.posterior(data, like)
        kernel, rank = NutsKernel(posterior, depth), rank_for(self.metric, posterior)
        rank = rank if resume is None else len(resume.params.tuning.metric.lengths)
        starts = Starts(self.num_chains, superchain_size(options.criterion, self.num_chains), rank)
        evaluate = Evaluator(options.sampler(kernel), self.key, starts, positions)
        if resume is None:
            first = _non_centred(density, data, positions)
            key, start, params = evaluate.initialise(first, partial(density.advice, data))
        else:
            key, start, params = steps_key(self.key), resume, None

        def inputs() -> dict[str, Any]:
            rate = None if math.isnan(self.warmup.rate) else self.warmup.rate
            own = {"metric": self.metric, "target_acceptance_rate": rate, "max_tree_depth": depth}
            own |= {"max_warmup": int(self.warmup.max_steps)}
            return data.inputs() | own | (digest_of_start(positions) if resume is None else {})

        def fits(state: HmcState) -> Any:
            place = state.kernel_state.position, state.centring
            return is_same & has_logdensity(posterior.density, state.logdensity, *place)

        def annotate(run: Run) -> Run:
            metadata = Metadata(None, depth, density.model_of_run()).after(run.metadata)
            with on_host(is_eager()):
                total = as_jax(total_gradients(readable(run.state.num_gradients)))
            params = run.params._replace(data=data)
            return replace(run, num_gradients=total, params=params, metadata=metadata)

        check = evaluate.check_rounding
        target = Target(inputs, posterior.whole(), fits, check, _FIRST_ROUNDING_CHECK, annotate)
        target = replace(target, min_steps=self.min_steps_with_effects if density.effects else None)
        are_free = starts.superchain_size == 1 < self.num_chains  # a superchain shares its start
        warmup = replace(
            self.warmup,
            slowdown=slowdown(self.metric, posterior),
            effects=density.effects,
            may_restart=np.bool_(are_free),
            swaps=Swaps.of(like, weights) if are_free else None,
        )
        return self.call.sample(key, kernel, start, params, target, warmup)

    def _may_recentre(self) -> bool:
        """A run goes on in the coordinates in which it began."""
        checkpoint = self.call.checkpoint
        earlier = checkpoint.peek() if self.resume is None and checkpoint else self.resume
        state = getattr(earlier, "state", None)
        return state.centring is not None if isinstance(state, HmcState) else self.recentre


def _non_centred(density: LogDensity, data: ModelData, positions: PyTree) -> PyTree:
    if positions is None or not density.effects:
        return positions
    positions = as_floats(positions)
    convert = TracedPartial.of(density.non_centred, data, one_chain(positions))
    return run_compiled(with_auto_axes, (each_chain,), convert, positions)


def warmup_of(name: str, max_steps: Any, rate: Any, depth: Any, may_retry: bool) -> NutsWarmup:
    """From the user's options, of which `max_steps` has that `name`."""
    most_retries = np.int32(_MOST_RETRIES if may_retry and rate is None else 0)
    if not isinstance(rate, jax.core.Tracer):
        rate = math.nan if rate is None else checked.inside("target_acceptance_rate", rate, 0, 1)
    return NutsWarmup(
        step_count(name, max_steps, _MOST_WARMUP), rate, most_retries, tree_depth(depth)
    )


def chains_of(positions: PyTree, num_chains: int | None) -> int:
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
