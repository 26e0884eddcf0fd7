"""All that a run keeps beside its draws. It sees every step, also those that thinning drops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._sampling.buffer import Buffer
from jaxdiag._sampling.dropped import Windows
from jaxdiag._sampling.reports import divergence_name
from jaxdiag._sampling.steps import Outcome
from jaxdiag._util.trees import PyTree, common_float

NEVER = 2**31 - 1
ALWAYS_NAN = -1  # in place of a step, for a component that has had no other value


class Energy(NamedTuple):
    """The sums behind E-BFMI, over the `count` steps since the first whose energy was known."""

    latest: Array
    jumps: CompensatedSum
    spread: CompensatedSum
    total: CompensatedSum
    count: Array  # type: ignore[assignment]

    @classmethod
    def empty(cls, like: Array) -> "Energy":
        zeros = jnp.zeros(like.shape, common_float(like))
        nothing = CompensatedSum(zeros, zeros)
        return cls(zeros, nothing, nothing, nothing, jnp.zeros(like.shape, jnp.int32))

    def add(self, energy: Array) -> "Energy":
        n, is_known = self.count.astype(self.latest.dtype), jnp.isfinite(energy)
        # Only a rejected step is unknown. It stays at its level, with a fresh momentum.
        now = jnp.where(is_known, energy.astype(n.dtype), self.latest)
        jump = jnp.where(is_known, (now - self.latest) ** 2, self.jumps.total / jnp.maximum(n, 1))
        surprise = now - self.total.total / jnp.maximum(n, 1)
        return Energy(
            now,
            self.jumps.add(jnp.where(n > 0, jump, 0)),
            self.spread.add(surprise**2 * n / (n + 1)),  # Welford's update
            self.total.add(now),
            self.count + (is_known | (n > 0)).astype(jnp.int32),
        )

    @property
    def ebfmi(self) -> Array:
        return self.jumps.total / self.spread.total


class Record(NamedTuple):
    """Every leaf has the chains first. Draws and positions are in their `Blocks`.

    Attributes:
        sums: of each scalar field of the sampler's `info`.
        first_non_finite: per component of the draws, the index of that step, or `NEVER`.
        stats: `(chain, capacity)` columns, whose slots are those of the buffer.
        windows: one for each leaf of the draws.
        doubts: per component of the draws, the `Doubt`s of the last check, alike for all chains.
        last_move: per coordinate of the sampler's position, the index of that step, or -1.
        scores: `(chain, capacity, 2, coordinate)`, for the score test, or NaN where not known.
    """

    sums: dict[str, CompensatedSum]
    energy: Energy | None
    first_non_finite: PyTree
    stats: dict[str, Array]
    windows: list[Windows]
    doubts: PyTree
    last_move: PyTree
    scores: Array | None = None

    @classmethod
    def empty(cls, outcome: Outcome, capacity: int) -> "Record":
        """A record of no steps, from the shapes of one."""

        def filled(tree: PyTree, value: int, dtype: DTypeLike = jnp.int32) -> PyTree:
            return jax.tree.map(lambda x: jnp.full(x.shape, value, dtype), tree)

        def column(stat: Array) -> Array:
            unknown = jnp.nan if jnp.issubdtype(stat.dtype, jnp.floating) else 0
            return jnp.full((stat.shape[0], capacity, *stat.shape[1:]), unknown, stat.dtype)

        zeros = {name: jnp.zeros(x.shape, common_float(x)) for name, x in outcome.info.items()}
        return cls(
            sums={name: CompensatedSum(zero, zero) for name, zero in zeros.items()},
            energy=Energy.empty(zeros["energy"]) if "energy" in zeros else None,
            first_non_finite=filled(outcome.draw, NEVER),
            stats=jax.tree.map(column, outcome.stats),
            last_move=filled(outcome.moved, -1),
            windows=list(map(Windows.empty, jax.tree.leaves(outcome.draw))),
            doubts=filled(outcome.draw, 0, jnp.int8),
            scores=jax.tree.map(column, outcome.scores),
        )

    def add(self, index: Array, thin: Array, outcome: Outcome) -> "Record":
        """Take in the step with that index."""

        def note(first: Array, value: Array) -> Array:
            was_nan = first == ALWAYS_NAN
            first = jnp.maximum(jnp.where(jnp.isfinite(value), first, jnp.minimum(first, index)), 0)
            return jnp.where(jnp.isnan(value) & (was_nan | (index == 0)), ALWAYS_NAN, first)

        def write(name: str, column: Array) -> Array:
            value = outcome.stats[name]
            if name == divergence_name(self.stats):
                earlier = lax.dynamic_index_in_dim(column, index // thin, 1, keepdims=False)
                value = jnp.where(index % thin > 0, jnp.maximum(earlier, value), value)
            return lax.dynamic_update_index_in_dim(column, value, index // thin, axis=1)

        return Record(
            {k: own.add(outcome.info[k].astype(own.total.dtype)) for k, own in self.sums.items()},
            self.energy and self.energy.add(outcome.stats["energy"]),
            jax.tree.map(note, self.first_non_finite, outcome.draw),
            {name: write(name, column) for name, column in self.stats.items()},
            list(map(Windows.add, self.windows, jax.tree.leaves(outcome.draw))),
            self.doubts,
            jax.tree.map(lambda x, new: jnp.where(new, index, x), self.last_move, outcome.moved),
            Buffer(self.scores, thin).write(index, outcome.scores).draws,
        )

    def halved(self) -> "Record":
        """With every second slot. A divergence passes on to the slot that is kept."""

        def halve(name: str, column: Array) -> Array:
            kept = column[:, 1::2]
            if name == divergence_name(self.stats):
                even = jnp.pad(column, ((0, 0), (0, column.shape[1] % 2)))
                kept = jnp.maximum(even[:, ::2], even[:, 1::2])
            return column.at[:, : kept.shape[1]].set(kept)

        stats = {name: halve(name, x) for name, x in self.stats.items()}
        return self._replace(stats=stats, scores=Buffer(self.scores, jnp.int32(1)).halved().draws)

    @property
    def num_divergent(self) -> Array:
        """Over all chains, or NaN if the sampler does not tell."""
        name = divergence_name(self.sums)
        return jnp.float32(jnp.nan if name is None else self.sums[name].total.sum())

    def divergences_from(self, first: Any, num_steps: Any, thin: Any) -> Any:
        """Each chain's count from that slot on, or None. A slot counts once, however thinned.

        NumPy's arrays stay NumPy's, and may have the axes of a batch first.
        """
        if (name := divergence_name(self.sums)) is None:
            return None
        flags, total = self.stats[name] > 0, self.sums[name].total.round().astype(np.int32)
        slots = np.arange(flags.shape[-1], dtype=np.int32).reshape(*[1] * (flags.ndim - 1), -1)
        first, end = first[..., None], -(-num_steps // thin)[..., None]
        is_kept = (slots >= first[..., None]) & (slots < end[..., None])
        kept = (flags & is_kept).sum(axis=-1, dtype=np.int32)
        return kept + (total - kept) * (first == 0).astype(np.int32)

    def has_diverged_from(self, first: Array, num_steps: Array, thin: Array) -> Array:
        counts = self.divergences_from(first, num_steps, thin)
        return jnp.array(False) if counts is None else (counts > 0).any()

    @property
    def has_met_a_wall(self) -> Array:
        """Whether a proposal had no density. At an edge of the support the score test is void."""
        rates = [x for name, x in self.stats.items() if name in ("acceptance_rate", "accept_prob")]
        is_float = [jnp.issubdtype(x.dtype, jnp.floating) for x in rates]
        return (rates[0] == 0).any() if any(is_float[:1]) else jnp.array(False)
