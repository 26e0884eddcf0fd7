"""The streaming monitor: `init`, `update`, `result` and `converged`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._execute.sharded import placement_of
from jaxdiag._monitor import layout
from jaxdiag._monitor.batches import Batches
from jaxdiag._monitor.estimates import Estimates, estimate
from jaxdiag._monitor.signs import Signs
from jaxdiag._util import options
from jaxdiag._util.grid import Caption
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.judge import passes, status_of
from jaxdiag._verdict.status import Status


class MonitorState(NamedTuple):
    """A pytree of arrays, to carry through a loop or to store. Only `count` is meant to be read.

    Attributes:
        count: the draws that each chain has had.
        template: zeros with the structure, shapes and types of a result.
        groups: the running sums, for each group of leaves.
    """

    count: Array  # type: ignore[assignment]
    template: PyTree
    groups: tuple[Batches, ...]


class MonitorResult(NamedTuple):
    """`count` is the draws per chain. The rest are trees like the positions, without chains."""

    count: Array  # type: ignore[assignment]
    mean: PyTree
    sd: PyTree
    rhat_basic: PyTree
    ess_mean: PyTree
    mcse_mean: PyTree

    def _caption(self) -> Caption:
        return Caption("")


@dataclass(frozen=True)
class Monitor:
    """Mean, sd, split R-hat, ESS and MCSE of draws that are seen once and never stored.

    It keeps from `num_batches` to twice as many batch means per chain and component, and joins
    neighbours when the table is full. Fewer batches save memory, and make the ESS noisier and too
    high for slow chains.

    It takes no ranks. Unlike `rhat` it misses chains that differ only in spread, and it is
    unreliable for heavy tails. Feed it the squares too, or a bounded transform, to cover those.

    >>> monitor = jd.Monitor()
    >>> draws = jax.random.normal(jax.random.key(0), (1000, 4))  # one row per step
    >>> feed = lambda state, positions: (monitor.update(state, positions), None)
    >>> state, _ = jax.lax.scan(feed, monitor.init(draws[0]), draws)
    >>> int(monitor.result(state).count), bool(monitor.converged(state))
    (1000, True)
    """

    num_batches: int = 64

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_batches", options.integer("num_batches", self.num_batches, 4))

    def init(self, positions: PyTree) -> MonitorState:
        """An empty state for leaves shaped `(chain, *event)`. Their values are not used."""
        leaves = layout.checked_leaves(positions)
        zeros = [np.zeros(x.shape[1:], layout.result_dtype(x)) for x in leaves]
        template = jax.tree.unflatten(jax.tree.structure(positions), zeros)
        dtype = max(x.dtype for x in zeros)
        groups = tuple(
            layout.empty_batches([leaves[i] for i in group], 2 * self.num_batches, dtype)
            for group in layout.grouping_of(template).groups
        )
        return MonitorState(jnp.int32(0), jax.tree.map(jnp.asarray, template), groups)

    def update(self, state: MonitorState, positions: PyTree) -> MonitorState:
        """Take in one draw of every chain. Leave out warm-up, because nothing is ever forgotten.

        Inside a compiled loop the state is updated in place. A call from Python copies it, unless
        made through `jax.jit(monitor.update, donate_argnums=0)`.
        """
        _require_single_state(state)
        leaves = layout.checked_leaves(positions)
        _require_same_layout(state, positions, leaves)
        return _update(state, list(map(layout.with_remainder, leaves)))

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

    def converged(self, state: MonitorState, rhat: ArrayLike = 1.01, ess: ArrayLike = 400) -> Array:
        """Whether every component has an R-hat of at most `rhat` and an ESS of at least `ess`.

        The rule is that of `check`. NaN and copied chains never pass. A component that is constant,
        or nearly so, is no obstacle and no ground for a pass. This costs as much as a thousand
        updates, and asking often makes a lucky pass more likely.
        """
        limits = _limit("rhat", rhat, 1), _limit("ess", ess, 0)
        return _passes(_estimates(state, with_signs=True), *limits)


@jax.jit
def _update(state: MonitorState, leaves: list[tuple[Array, Array | None]]) -> MonitorState:
    groups = tuple(
        batches.add(state.count, layout.as_draw([leaves[i] for i in group], batches.scale))
        for batches, group in zip(
            state.groups, layout.grouping_of(state.template).groups, strict=True
        )
    )
    return MonitorState(state.count + 1, state.template, groups)


def _estimates(state: MonitorState, with_signs: bool) -> list[Any]:
    _require_single_state(state)
    return [
        estimate(own, state.count, placement_of(own.means, range(own.means.ndim)), with_signs)
        for own in state.groups
    ]


@jax.jit
def _passes(groups: list[tuple[Estimates, Signs]], most_rhat: Array, least_ess: Array) -> Array:
    def status(estimates: Estimates, signs: Signs) -> Array:
        rhat, ess = estimates.rhat_basic, jnp.minimum(estimates.ess_mean, signs.most_effective)
        is_met = (rhat <= most_rhat.astype(rhat.dtype)) & (ess >= least_ess.astype(ess.dtype))
        causes = {
            Status.CONSTANT: signs.is_constant,
            Status.COPIED: signs.is_copied,
            Status.FAILED: ~is_met,
            Status.NEARLY_CONSTANT: signs.is_nearly_constant,
        }
        return status_of(causes)

    return passes([status(*group) for group in groups])


def _limit(name: str, value: Any, lowest: float) -> Any:
    return value if isinstance(value, jax.core.Tracer) else options.number(name, value, lowest)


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
