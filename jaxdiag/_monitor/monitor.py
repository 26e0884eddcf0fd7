"""The streaming monitor: `init`, `update`, `result` and `converged`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._draws.selection import checked_patterns, picked
from jaxdiag._execute.sharded import placement_of
from jaxdiag._monitor import confirm, layout, text
from jaxdiag._monitor.batches import Batches
from jaxdiag._monitor.estimates import Estimates, estimate
from jaxdiag._monitor.faults import Tests
from jaxdiag._monitor.signs import Signs
from jaxdiag._ops import xp
from jaxdiag._storage import format
from jaxdiag._util import options
from jaxdiag._util.grid import as_html
from jaxdiag._util.trees import PyTree, holds_tracers, is_concrete
from jaxdiag._verdict.judge import passes, status_of
from jaxdiag._verdict.status import Status


class MonitorState(NamedTuple):
    """A pytree of arrays, to carry through a loop or to store. Read `count` and `num_divergent`.

    Attributes:
        count: the draws that each chain has had.
        template: has the structure, shapes and types of a result. Every entry holds the number of
            divergent steps.
        groups: the running sums, for each group of leaves.
    """

    count: Array  # type: ignore[assignment]
    template: PyTree
    groups: tuple[Batches, ...]

    @property
    def num_divergent(self) -> Array:
        """The divergent steps of all chains that `update` has been told of."""
        most = (
            jnp.max(x, tuple(range(jnp.ndim(self.count), x.ndim)), initial=0).astype(jnp.int32)
            for x in jax.tree.leaves(self.template)
        )
        return reduce(jnp.maximum, most)


class MonitorResult(NamedTuple):
    """`count` is the draws per chain. The rest are trees like the positions, without chains."""

    count: Array  # type: ignore[assignment]
    mean: PyTree
    sd: PyTree
    rhat_basic: PyTree
    ess_mean: PyTree
    mcse_mean: PyTree

    def __repr__(self) -> str:
        if is_concrete(self):
            return text.describe(self)
        fields = ", ".join(f"{name}={x!r}" for name, x in self._asdict().items())
        return f"MonitorResult({fields})"

    def _repr_html_(self) -> str | None:
        return as_html(repr(self), text.result_table(self)) if is_concrete(self) else None


@dataclass(frozen=True)
class Monitor:
    """Mean, sd, split R-hat, ESS and MCSE of draws that are seen once and never stored.

    It keeps from `num_batches` to twice as many batch means per chain and component, and joins
    neighbours when the table is full. Fewer batches save memory, and make the ESS noisier and too
    high for slow chains.

    For its verdict it also keeps each batch's sd and two of its draws. That makes
    `8 * num_batches + 12` floats for each chain and component.

    With `variables`, patterns as for `summary`, it follows only those. Its results are then dicts.

    >>> monitor = jd.Monitor()
    >>> draws = jax.random.normal(jax.random.key(0), (1000, 4))  # one row per step
    >>> feed = lambda state, positions: (monitor.update(state, positions), None)
    >>> state, _ = jax.lax.scan(feed, monitor.init(draws[0]), draws)
    >>> int(monitor.result(state).count), bool(monitor.converged(state))
    (1000, True)
    """

    num_batches: int = 64
    variables: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_batches", options.integer("num_batches", self.num_batches, 4))
        object.__setattr__(self, "variables", checked_patterns(self.variables))

    def init(self, positions: PyTree) -> MonitorState:
        """An empty state for leaves shaped `(chain, *event)`. Their values are not used."""
        positions = picked(positions, self.variables, 1)
        leaves = layout.checked_leaves(positions)
        zeros = [np.zeros(x.shape[1:], layout.result_dtype(x)) for x in leaves]
        template = jax.tree.unflatten(jax.tree.structure(positions), zeros)
        dtype = max(x.dtype for x in zeros)
        groups = tuple(
            layout.empty_batches([leaves[i] for i in group], 2 * self.num_batches, dtype)
            for group in layout.grouping_of(template).groups
        )
        return MonitorState(jnp.int32(0), jax.tree.map(jnp.asarray, template), groups)

    def update(
        self, state: MonitorState, positions: PyTree, *, divergent: ArrayLike | None = None
    ) -> MonitorState:
        """Take in one draw of every chain. Leave out warm-up, because nothing is ever forgotten.

        `divergent` has a flag for each chain, such as BlackJAX's `info.is_divergent`.

        Inside a compiled loop the state is updated in place. A call from Python copies it, unless
        made through `jax.jit(monitor.update, donate_argnums=0)`.
        """
        _require_single_state(state)
        positions = picked(positions, self.variables, 1)
        leaves = layout.checked_leaves(positions)
        _require_same_layout(state, positions, leaves)
        flags = None if divergent is None else _checked_flags(divergent, leaves[0].shape[0])
        return _update(state, list(map(layout.with_remainder, leaves)), flags)

    def save(self, path: str | os.PathLike[str], state: MonitorState) -> None:
        """Write `state` to an `.npz` file for `load`. If that fails, an earlier one stays whole."""
        if not isinstance(state, MonitorState):
            raise TypeError(f"state is a {type(state).__name__}. Call monitor.save(path, state).")
        format.save(path, format.members_of_monitor(state))

    def result(self, state: MonitorState) -> MonitorResult:
        """The estimates so far.

        `mean` and `sd` are exact. `rhat_basic` splits the chains at the batch boundary nearest the
        middle: above 1.01 they have not mixed. `ess_mean` is Geyer's estimate from the batch means:
        under 400, run longer. A constant component has NaN for those two and `mcse_mean`, and one
        with a NaN or infinite draw has NaN throughout.
        """
        groups = [estimates for estimates, _ in _estimates(state, with_signs=False)]
        trees = (
            jax.tree.map(lambda x, like: x.astype(like.dtype), tree, state.template)
            for tree in layout.grouping_of(state.template).unpack(groups)
        )
        return MonitorResult(state.count, *trees)

    def converged(
        self,
        state: MonitorState,
        rhat: ArrayLike = 1.01,
        ess: ArrayLike = 400,
        *,
        alpha: float = 0.01,
        allow_divergences: bool = False,
    ) -> Array:
        """The verdict of `check`, as far as a stream can give it. `faults` says why it is False.

        Every component needs an R-hat of at most `rhat` and an ESS of at least `ess`. Then the
        tests of `Thorough(alpha)` confirm the pass, unless `alpha` is 0. Divergences, NaN and
        copied chains never pass. A component that is constant, nearly so, or always NaN is no
        obstacle and no ground for a pass. Asking often makes a lucky pass more likely.
        """
        limits, alpha = _limits(rhat, ess), options.share("alpha", alpha)
        groups = _estimates(state, with_signs=True)
        is_met = _passes(groups, *limits)
        if not options.flag("allow_divergences", allow_divergences):
            is_met &= state.num_divergent == 0

        def is_confirmed() -> Array:
            found = jax.tree.leaves(_failed_tests(state, groups, limits[1], alpha))
            return is_met & ~reduce(jnp.logical_or, map(jnp.any, found))

        is_needed = is_met if holds_tracers(is_met) else bool(is_met)
        return xp.if_any(is_needed, is_confirmed, is_met) if alpha else is_met

    def faults(
        self,
        state: MonitorState,
        rhat: ArrayLike = 1.01,
        ess: ArrayLike = 400,
        *,
        alpha: float = 0.01,
    ) -> dict[str, PyTree]:
        """For each rule of `converged` by name, a tree that flags the components that fail it.

        Divergences belong to no component: see `state.num_divergent`.
        """
        limits, alpha = _limits(rhat, ess), options.share("alpha", alpha)
        groups = _estimates(state, with_signs=True)
        found = [_failed_rules(*group, *limits) for group in groups]
        if alpha:
            tests = _failed_tests(state, groups, limits[1], alpha)
            found = [rules | own for rules, own in zip(found, tests, strict=True)]
        return layout.grouping_of(state.template).unpack(found)


@jax.jit
def _update(
    state: MonitorState, leaves: list[tuple[Array, Array | None]], divergent: Array | None
) -> MonitorState:
    groups = tuple(
        batches.add(state.count, *layout.as_draw([leaves[i] for i in group], batches.scale))
        for batches, group in zip(
            state.groups, layout.grouping_of(state.template).groups, strict=True
        )
    )
    template = state.template
    if divergent is not None:
        template = jax.tree.map(lambda x: x + divergent.astype(bool).sum(dtype=x.dtype), template)
    return MonitorState(state.count + 1, template, groups)


def _estimates(state: MonitorState, with_signs: bool) -> list[Any]:
    _require_single_state(state)
    return [
        estimate(own, state.count, placement_of(own.means, range(own.means.ndim)), with_signs)
        for own in state.groups
    ]


def _is_judged(signs: Signs) -> Array:
    return ~(signs.is_constant | signs.is_all_nan)


@jax.jit
def _failed_rules(
    estimates: Estimates, signs: Signs, most_rhat: Array, least_ess: Array
) -> dict[str, Array]:
    rhat, ess = estimates.rhat_basic, jnp.minimum(estimates.ess_mean, signs.most_effective)
    return {
        "finite": _is_judged(signs) & jnp.isnan(estimates.sd),
        "not_rounded": signs.is_rounded,
        "not_copied": _is_judged(signs) & signs.is_copied,
        "rhat_basic": _is_judged(signs) & ~(rhat <= most_rhat.astype(rhat.dtype)),
        "ess_mean": _is_judged(signs) & ~(ess >= least_ess.astype(ess.dtype)),
    }


@jax.jit
def _passes(groups: list[tuple[Estimates, Signs]], most_rhat: Array, least_ess: Array) -> Array:
    def status(estimates: Estimates, signs: Signs) -> Array:
        failed = _failed_rules(estimates, signs, most_rhat, least_ess)
        causes = {
            Status.ALL_NAN: signs.is_all_nan,
            Status.CONSTANT: signs.is_constant & ~signs.is_rounded,
            Status.FAILED: reduce(jnp.logical_or, failed.values()),
            Status.NEARLY_CONSTANT: signs.is_nearly_constant,
        }
        return status_of(causes)

    return passes([status(*group) for group in groups])


def _failed_tests(
    state: MonitorState, groups: list[tuple[Estimates, Signs]], least_ess: Any, alpha: float
) -> list[dict[str, Array]]:
    """For each group, the flags of each test."""
    tests = [confirm.of_each_component(own, state.count) for own in state.groups]
    joint = [confirm.of_whole_model(own, state.count) for own in state.groups]
    return _judged([_is_judged(signs) for _, signs in groups], tests, joint, least_ess, alpha)


@jax.jit
def _judged(
    are_judged: list[Array],
    tests: list[Tests],
    joint: list[dict[str, Array]],
    least_ess: Array,
    alpha: Array,
) -> list[dict[str, Array]]:
    num_judged = sum((x.sum(dtype=jnp.int32) for x in are_judged), jnp.int32(0))

    def flags(is_judged: Array, own: Tests, shared: dict[str, Array]) -> dict[str, Array]:
        dtype = own.most_effective.dtype
        pvalues = {name: x * num_judged.astype(dtype) for name, x in own.pvalues.items()}
        pvalues |= {name: x * len(joint) for name, x in shared.items()}
        level = alpha.astype(dtype) / len(pvalues)
        failed = {name: x < level for name, x in pvalues.items()}
        failed["ess_tail"] = own.most_effective < least_ess.astype(dtype)
        return {name: is_judged & x for name, x in failed.items()}

    found = list(map(flags, are_judged, tests, joint))
    # A shared drift flags every component, so it speaks only if nothing more precise does.
    shared = [own.pop("no_shared_drift") for own in found]
    is_explained = reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(found)))
    return [
        own | {"no_shared_drift": x & ~is_explained} for own, x in zip(found, shared, strict=True)
    ]


def _limits(rhat: Any, ess: Any) -> tuple[Any, Any]:
    return _limit("rhat", rhat, 1), _limit("ess", ess, 0)


def _limit(name: str, value: Any, lowest: float) -> Any:
    return value if isinstance(value, jax.core.Tracer) else options.number(name, value, lowest)


def _checked_flags(divergent: Any, num_chains: int) -> Any:
    flags = divergent if hasattr(divergent, "dtype") else np.asarray(divergent)
    if flags.dtype.kind not in "biuf" or flags.shape not in ((num_chains,), ()):
        raise ValueError(
            f"divergent has the shape {flags.shape} and the dtype {flags.dtype}. Pass one flag for "
            f"each of the {num_chains} chains, such as info.is_divergent."
        )
    return flags


def _require_single_state(state: Any) -> None:
    if not isinstance(state, MonitorState):
        raise TypeError(
            f"state is a {type(state).__name__}. Pass what monitor.init or monitor.update "
            "returned, as the first argument."
        )
    if shape := jnp.shape(state.count):
        raise ValueError(
            f"This is a batch of monitor states, of shape {shape}. Use jax.vmap over it. For "
            "several chains of one model, give a single monitor the positions of them all."
        )


def _require_same_layout(state: MonitorState, positions: PyTree, leaves: list[Any]) -> None:
    num_chains = state.groups[0].means.shape[0]
    expected = jax.tree.map(lambda x: (num_chains, *x.shape), state.template)
    given = jax.tree.unflatten(jax.tree.structure(positions), [x.shape for x in leaves])
    if jax.tree.flatten(given) != jax.tree.flatten(expected):
        raise ValueError(
            f"positions has the shapes {given}, but the state was made for {expected}. Pass one "
            "draw of every chain, shaped as for init."
        )
