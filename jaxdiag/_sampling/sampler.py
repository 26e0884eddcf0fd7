"""What the loop needs of a way to sample: a `Sampler`, and perhaps a `Warmup` and a `Target`."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxdiag._draws.selection import picked
from jaxdiag._sampling import reports, scores
from jaxdiag._sampling.left_out import left_out_of
from jaxdiag._util.programs import matmul_precision
from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import PyTree, as_matrix, common_float, count_chains

Step = Callable[..., tuple[Any, Any]]  # `step(key, state[, params]) -> (state, info)`
Observe = Callable[[Any, Any], PyTree]


def vmap_chains(step: Step) -> Step:
    """Lift a one-chain `step(key, state)` or `step(key, state, params)` to all chains.

    Each chain gets its own key. `state` and `params` have chains first.

    >>> step = jd.vmap_chains(lambda key, x: (x + jax.random.normal(key), None))
    >>> step(jax.random.key(0), jnp.arange(4.0))[0].shape
    (4,)
    """
    return partial(_all_chains, step)


def _all_chains(step: Step, key: Array, state: Any, *params: Any) -> tuple[Any, Any]:
    keys = jax.random.split(key, count_chains(state, "state"))
    placed = jax.typeof(jax.tree.leaves(state)[0]).sharding
    if placed.spec[0]:  # with Explicit axes, vmap wants the keys sharded as the chains are
        keys = jax.sharding.reshard(keys, placed.update(spec=PartitionSpec(placed.spec[0])))
    return jax.vmap(step)(keys, state, *params)


def state_and_info(result: Any, name: str) -> tuple[Any, Any]:
    """What the user's function called `name` returned, if it keeps the contract."""
    if type(result) not in (tuple, list) or len(result) != 2:
        raise TypeError(
            f"{name} returned a {type(result).__name__}, not the pair (state, info). Return "
            "(state, None) if there is nothing to report."
        )
    return result[0], result[1]


class Outcome(NamedTuple):
    """What a step leaves behind, with chains first. That of several has the steps second.

    Attributes:
        info, stats: scalar fields, to average over all steps and to keep with the draw.
        moved: whether each coordinate of the sampler's own position has changed.
        scores: the position and its gradient, if they are to be tested.
        left_out: what the draw lacks of that position, if `variables` chose it.
    """

    draw: PyTree
    info: dict[str, Array]
    stats: dict[str, Array]
    moved: Array
    scores: Array | None
    left_out: dict[str, Array] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A step for all chains, and what to store of it.

    Attributes:
        step: it is traced at each call, unless it says that it `is_traced`: a pytree that holds the
            user's code as `Traced`. If it `takes_single_chains`, an index may follow `params`.
        tests_gradient: whether to store the scores, if the state holds them.
        logdensity_fn: gives the scores in their place.
        variables: the patterns of the names to store.
    """

    step: Step
    observe: Observe | None = None
    tests_gradient: bool = field(default=False, metadata={"static": True})
    logdensity_fn: Callable[[PyTree], Array] | None = None
    variables: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    precision: str = field(default_factory=matmul_precision, metadata={"static": True})

    def __call__(self, key: Array, state: Any, params: Any, *chain: Array) -> tuple[Any, Outcome]:
        earlier = jax.tree.map(lambda leaf: leaf, state)  # a step may change a dict in place
        with jax.default_matmul_precision(self.precision):
            result = self.step(key, state, *(() if params is None else (params, *chain)))
        state, info = state_and_info(result, "step")
        draw = (
            getattr(state, "position", state) if self.observe is None else self.observe(state, info)
        )
        num_chains = count_chains(draw, "observe(state, info)" if self.observe else "position")
        stored = picked(jax.tree.map(jnp.asarray, draw), self.variables, 1)
        return state, Outcome(
            stored,
            reports.scalar_fields(info, num_chains),
            reports.stats_of(state, info, num_chains),
            self._moved(earlier, state, num_chains),
            self._scores(state, draw, num_chains),
            None if self.variables is None else left_out_of(stored, state, num_chains),
        )

    @property
    def holds_python(self) -> bool:
        """Whether only a trace can tell what it computes now."""
        is_ours = getattr(self.step, "is_traced", False)
        return not is_ours or self.observe is not None

    def _scores(self, state: Any, draw: PyTree, num_chains: int) -> Array | None:
        if self.logdensity_fn is not None:
            with jax.default_matmul_precision(self.precision):
                return scores.computed_scores(self.logdensity_fn, state, draw)
        return scores.held_scores(state, num_chains) if self.tests_gradient else None

    def _moved(self, earlier: Any, state: Any, num_chains: int) -> Array:
        old, new = (
            jax.tree.leaves(reports.coordinates(x, (num_chains,))) for x in (earlier, state)
        )
        if not new or list(map(jnp.shape, old)) != list(map(jnp.shape, new)):
            return jnp.ones((num_chains, 0), bool)  # the loop refuses a step that changes shapes
        moved = operator.ne(*(as_matrix(x, 1, common_float(new)) for x in (old, new)))
        # In a state that names no position, what is handed on untouched is a setting.
        is_same = list(map(operator.is_, old, new))
        if self.observe is None or reports.named_position(state) is not None or all(is_same):
            return moved
        return moved | np.repeat(is_same, [x.size // num_chains for x in new])[None]


class Warmup:
    """Tunes the `params` of a step. It is a pytree, and its own state is an `adaptation`.

    Attributes:
        num_steps: its length for the progress bar, or 0 if it ends itself.
        runs_in_numpy: whether `update` is written in `xp`, and so need not be compiled.
        can_retry: whether divergences end an attempt early, for `retry` to prepare another.
        shortening: the factor by which that changes the step.
        patience: the steps for which the last attempt goes on, to show where it diverges.
    """

    num_steps: int = 0
    runs_in_numpy = can_retry = False
    shortening, patience = 1.0, 500

    def init(self, state: Any, params: Any) -> tuple[Any, Any]:
        """The first adaptation, and the params of the first step."""
        raise NotImplementedError

    def update(self, adaptation: Any, params: Any, state: Any, stats: Any) -> tuple[Any, Any, Any]:
        """All three after a step that gave `state`. The last params are those to sample with."""
        raise NotImplementedError

    def done(self, adaptation: Any) -> Array:
        raise NotImplementedError

    def report(self, adaptation: Any, state: Any) -> Any:
        """What becomes `Run.warmup`. Unless that is None, it tells if the warm-up has `settled`."""

    def resumed(self, run: Any) -> Any:
        """The params with which `run` goes on."""
        return run.params

    def retry(self, params: Any) -> tuple[Array, Any]:
        """Whether there may be another attempt, and its params."""
        raise NotImplementedError


@dataclass(frozen=True)
class Target:
    """What is known of the distribution beside the step. `sample_until` knows only `inputs`.

    Attributes:
        inputs: digests of the data, starts and settings by name, for a checkpoint to compare.
        density: for the fingerprint. Without it, the step stands for the target.
        fits: whether the target is the one that a run was sampling, judged by its last state.
        check_rounding: raises if the log density is too coarse at a state, and returns the state
            with the gradients that this took. Under `jit` it returns a flag in place of raising.
        first_rounding_check: it follows this step of the warm-up, each doubling, and the last.
        annotate: adds what only the caller knows to each run that is saved or returned.
        min_steps: takes the place of the option's default.
    """

    inputs: Callable[[], Mapping[str, Any]]
    density: Traced | None = None
    fits: Callable[[Any], Any] | None = None
    check_rounding: Callable[[Any], Any] | None = None
    first_rounding_check: int = 32
    annotate: Callable[[Any], Any] = lambda run: run
    min_steps: int | None = None
