"""A method, its warm-up and a target, put together for the loop."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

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
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._methods.adaptation import NutsWarmup
from jaxdiag.samplers._methods.hmc import HmcState, HmcWarmup, Kernel, total_gradients
from jaxdiag.samplers._methods.initialisation import (
    Evaluator,
    Starts,
    steps_key,
)
from jaxdiag.samplers._methods.lockstep_warmup import LockstepWarmup
from jaxdiag.samplers._methods.metric_choice import rank_for, slowdown
from jaxdiag.samplers._methods.nuts import tree_depth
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
_MANY_CHAINS, _NUM_SUPERCHAINS = 128, 16
_FIRST_ROUNDING_CHECK = 128  # steps; until then the trees are short, and most warm-ups are over


class Plan(NamedTuple):
    """How one target is sampled. All but the `density` is pytrees, or static."""

    density: LogDensity
    kernel: Kernel
    warmup: HmcWarmup
    starts: Starts
    min_steps: int | None


@dataclass(frozen=True)
class Fitting:
    """A call of `sample` or `warm_up`. It starts from `positions`, or from those that it draws.

    Attributes:
        reading: the options that say how the target is read, as fields of a `LogDensity`.
    """

    call: Call
    warmup: HmcWarmup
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

        def sample(cast: Cast, density: LogDensity, data: ModelData) -> Run:
            resume = self.resume
            positions = (
                cast(self.positions) if resume is None else resume.state.kernel_state.position
            )
            plans.append(self.plan(density, data, positions))
            return self._sample(plans[-1], data, positions)

        def work(cast: Cast) -> Run:
            return kind.apply(partial(sample, cast), cast, function, args, kwargs)

        (kind, function, args, kwargs), plans = parts_of(target), list[Plan]()
        run = with_enough_precision(work, self.call, self.resume, kind.needs_float64)
        return run, plans[-1].density

    def plan(self, density: LogDensity, data: ModelData, positions: PyTree) -> Plan:
        options, resume = self.call.options, self.resume
        density = replace(density, **self.reading, variables=options.variables)
        shapes, weights = density.layout(data)
        like = _position_like(positions, shapes)
        if self._may_recentre():
            density = replace(density, effects=density.group_effects(data, like))
        posterior = density.posterior(data, like)
        rank = rank_for(self.metric, posterior)
        rank = rank if resume is None else len(resume.params.tuning.metric.lengths)
        own: Any = {"slowdown": slowdown(self.metric, posterior), "effects": density.effects}
        if self._num_superchains:
            size = self.num_chains // self._num_superchains
        else:
            require("blackjax", "blackjax")
            size = superchain_size(options.criterion, self.num_chains)
            are_free = size == 1 < self.num_chains  # a superchain shares its start
            own["may_restart"] = np.bool_(are_free)
            own["swaps"] = Swaps.of(like, weights) if are_free else None
        warmup, starts = replace(self.warmup, **own), Starts(self.num_chains, size, rank)
        min_steps = self.min_steps_with_effects if density.effects else None
        return Plan(density, warmup.kernel(posterior), warmup, starts, min_steps)

    def settings(self) -> dict[str, Any]:
        """By name, the options that a checkpoint must share with this call."""
        rate, depth = self.warmup.rate, self.warmup.max_tree_depth
        return {
            "method": "lockstep" if self._num_superchains else "nuts",
            "metric": self.metric,
            "target_acceptance_rate": None if math.isnan(rate) else rate,
            "max_tree_depth": depth,
            "max_warmup": int(self.warmup.max_steps),
        }

    def annotated(self, density: LogDensity, data: ModelData, run: Run) -> Run:
        """`run` with what the loop does not know."""
        known = self.warmup.max_tree_depth, density.model_of_run(), self._num_superchains
        with on_host(is_eager()):
            total = as_jax(total_gradients(readable(run.state.num_gradients)))
        metadata, params = (
            Metadata(None, *known).after(run.metadata),
            run.params._replace(data=data),
        )
        return replace(run, num_gradients=total, params=params, metadata=metadata)

    @property
    def _num_superchains(self) -> int | None:
        return getattr(self.warmup, "num_superchains", None)

    def _sample(self, plan: Plan, data: ModelData, positions: PyTree) -> Run:
        (density, kernel, warmup, starts, min_steps), resume = plan, self.resume
        is_same = resume is None or has_same_data(resume.params.data, data)
        evaluate = Evaluator(self.call.options.sampler(kernel), self.key, starts, positions)
        if resume is None:
            first = _non_centred(density, data, positions)
            key, start, params = evaluate.initialise(first, partial(density.advice, data))
            with on_host(is_eager()):
                params = warmup.starting(params)
        else:
            key, start, params = steps_key(self.key), resume, None

        def inputs() -> dict[str, Any]:
            own = data.inputs() | self.settings()
            return own | (digest_of_start(positions) if resume is None else {})

        def fits(state: HmcState) -> Any:
            place = state.kernel_state.position, state.centring
            return is_same & has_logdensity(kernel.posterior.density, state.logdensity, *place)

        rounding = evaluate.check_rounding, _FIRST_ROUNDING_CHECK
        annotate = partial(self.annotated, density, data)
        target = Target(inputs, kernel.posterior.whole(), fits, *rounding, annotate, min_steps)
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


def warmup_of(
    name: str,
    max_steps: Any,
    rate: Any,
    depth: Any,
    may_retry: bool,
    superchains: int | None = None,
) -> HmcWarmup:
    """From the user's options, of which `max_steps` has that `name`. NUTS has no `superchains`."""
    most_retries = np.int32(_MOST_RETRIES if may_retry and rate is None else 0)
    if not isinstance(rate, jax.core.Tracer):
        rate = math.nan if rate is None else checked.inside("target_acceptance_rate", rate, 0, 1)
    own = step_count(name, max_steps, _MOST_WARMUP), rate, most_retries, tree_depth(depth)
    return LockstepWarmup(*own, num_superchains=superchains) if superchains else NutsWarmup(*own)


def superchains_for(method: Any, num_chains: int, criterion: Criterion | None) -> int | None:
    """Their number if the chains are to run in lockstep, and None for NUTS."""
    method = checked.choice("method", method, ("auto", "nuts", "lockstep"))
    if method == "nuts" or (method == "auto" and num_chains < _MANY_CHAINS):
        return None
    if (size := superchain_size(criterion, num_chains)) > 1:
        return num_chains // size
    counts = [k for k in range(4, num_chains // 4 + 1) if num_chains % k == 0]
    if method == "lockstep" and not counts:
        raise ValueError(
            f"{num_chains} chains do not split into 4 or more superchains of 4 or more, as "
            'method="lockstep" needs. Pass a multiple of 16, such as num_chains=1024.'
        )
    return min(counts, key=lambda k: abs(math.log(k / _NUM_SUPERCHAINS)), default=None)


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
