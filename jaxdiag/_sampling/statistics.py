"""All that a run keeps beside its draws. It sees every step, also those that thinning drops."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._ops import xp
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.buffer import empty_buffer, halved, with_front
from jaxdiag._sampling.control import in_types_of, running, select, write
from jaxdiag._sampling.funnels import NONE_DROPPED
from jaxdiag._sampling.reports import acceptance_rates, divergence_name
from jaxdiag._sampling.sampler import Outcome
from jaxdiag._sampling.sums import Energy, added, zero_sum
from jaxdiag._sampling.thinning import Windows
from jaxdiag._util.trees import common_float

NEVER = 2**31 - 1
ALWAYS_NAN = -1  # in place of a step, for a component that has had no other value


class Statistics(NamedTuple):
    """Components and coordinates are in the order of the leaves of the draws and of the position.

    Attributes:
        sums: each chain's, of each scalar field of the sampler's `info`.
        stats: `(chain, capacity)` columns, whose slots are those of the buffer.
        first_non_finite: `(chain, component)`: the index of that step, or `NEVER`.
        last_move: `(chain, coordinate)`: the index of that step, or -1.
        scores: `(chain, capacity, 2, coordinate)`, for the score test, or NaN where not known.
        dropped: per component, what the attempts before this one found: see `funnels.carried`.
        left_out, unmixed: what `variables` leaves out of the position, stored as the draws are, and
            once the run has stopped whether each part has failed.
    """

    sums: dict[str, CompensatedSum]
    energy: Energy | None
    stats: dict[str, Array]
    first_non_finite: Array
    last_move: Array
    windows: Windows
    scores: Array | None = None
    dropped: Array | None = None
    left_out: dict[str, Array] | None = None
    unmixed: dict[str, Array] | None = None

    @classmethod
    def empty(cls, outcome: Outcome, capacity: int, can_retry: bool) -> "Statistics":
        """Those of no steps, from the shapes of one."""
        draw, num_chains = jax.tree.leaves(outcome.draw), outcome.moved.shape[0]
        size = sum(math.prod(x.shape[1:]) for x in draw)
        zeros = {name: xp.zeros(x.shape, common_float(x)) for name, x in outcome.info.items()}
        return cls(
            sums=jax.tree.map(zero_sum, zeros),
            energy=Energy.empty(zeros["energy"]) if "energy" in zeros else None,
            stats=empty_buffer(outcome.stats, capacity),
            first_non_finite=xp.zeros((num_chains, size), np.int32),
            last_move=xp.zeros(outcome.moved.shape, np.int32),
            windows=Windows.empty(num_chains, size, common_float(draw)),
            scores=empty_buffer(outcome.scores, capacity),
            dropped=xp.full(size, NONE_DROPPED, np.float32) if can_retry else None,
            left_out=empty_buffer(outcome.left_out, capacity),
        ).cleared()

    def cleared(self) -> "Statistics":
        """Those of no steps. Where a column can say that it is not known, it does."""

        def unknown(column: Array) -> Array:
            return xp.full_like(column, xp.nan if jnp.issubdtype(column.dtype, jnp.floating) else 0)

        zeros = jax.tree.map(xp.zeros_like, self)
        return zeros._replace(
            stats=jax.tree.map(unknown, self.stats),
            first_non_finite=zeros.first_non_finite + NEVER,
            last_move=zeros.last_move - 1,
            windows=zeros.windows._replace(unit=zeros.windows.unit + 1),
            scores=jax.tree.map(unknown, self.scores),
            dropped=self.dropped,
        )

    def continuing(self, earlier: "Statistics") -> "Statistics":
        """Those of an `earlier` run, in the types and the capacity of these empty ones."""
        if earlier.sums.keys() != self.sums.keys():
            raise ValueError(
                f"The info of the run being continued had {sorted(earlier.sums)}, but that of this "
                f"step has {sorted(self.sums)}. Pass the same step as before."
            )
        stats = {k: with_front(x, earlier.stats.get(k, x)) for k, x in self.stats.items()}
        shapes = {x.shape[2:] for x in jax.tree.leaves((self.scores, earlier.scores))}
        has_both = len(shapes) == 1 and self.scores is not None and earlier.scores is not None
        scores = with_front(self.scores, earlier.scores) if has_both else self.scores
        dropped = (
            self.dropped if self.dropped is None or earlier.dropped is None else earlier.dropped
        )
        if (earlier.left_out or {}).keys() != (self.left_out or {}).keys():
            raise ValueError("The run being continued had other variables. Pass the same again.")
        left_out = with_front(self.left_out, earlier.left_out)
        parts = {"stats": stats, "scores": scores, "dropped": dropped, "left_out": left_out}
        return in_types_of(earlier._replace(**parts, unmixed=None), self)  # type: ignore[arg-type]

    def add(self, steps: Array, thin: Array, draws: Blocks, outcomes: Outcome) -> "Statistics":
        """Take in the steps with those indices."""
        start, slots, values = steps[0], steps // thin, draws.matrix
        stats = dict(outcomes.stats)
        if name := divergence_name(stats):
            stats[name] = _passed_on(stats[name], self.stats[name], steps, thin)
        first_bad = xp.where(xp.isfinite(values), NEVER, steps[None, :, None]).min(axis=1)
        was_absent = (self.first_non_finite == ALWAYS_NAN) | (start == 0)
        first_bad = xp.maximum(xp.minimum(self.first_non_finite, first_bad), 0)
        last_move = xp.where(outcomes.moved, steps[None, :, None], -1).max(axis=1)
        return Statistics(
            {name: added(x, outcomes.info[name], start) for name, x in self.sums.items()},
            self.energy and self.energy.add(stats["energy"], start),
            {name: write(x, slots, stats[name]) for name, x in self.stats.items()},
            xp.where(was_absent & xp.isnan(values).all(axis=1), ALWAYS_NAN, first_bad),
            xp.maximum(self.last_move, last_move),
            select(thin > 1, lambda: self.windows.add(start, values), self.windows),
            jax.tree.map(lambda x, new: write(x, slots, new), self.scores, outcomes.scores),
            self.dropped,
            jax.tree.map(lambda x, new: write(x, slots, new), self.left_out, outcomes.left_out),
        )

    def halved(self, full: Blocks, num_steps: Array, thin: Array) -> "Statistics":
        """With every second slot. A divergence passes on to the slot that is kept."""
        stats = halved(self.stats)
        if name := divergence_name(stats):
            even = xp.pad(self.stats[name], ((0, 0), (0, stats[name].shape[1] % 2)))
            stats[name] = with_front(stats[name], xp.maximum(even[:, ::2], even[:, 1::2]))
        windows = self.windows.renewed(full.matrix, num_steps, thin)
        scores, left_out = halved((self.scores, self.left_out))
        return self._replace(stats=stats, scores=scores, windows=windows, left_out=left_out)

    @property
    def num_divergent(self) -> Any:
        """Each chain's count, or None if the sampler does not tell."""
        name = divergence_name(self.sums)
        return None if name is None else self.sums[name].value.round().astype(np.int32)

    def divergences_from(self, first: Any, num_steps: Any, thin: Any) -> Any:
        """The same from that slot on. A slot counts once, however thinned.

        NumPy's arrays stay NumPy's, and may have the axes of a batch first.
        """
        if (name := divergence_name(self.stats)) is None:
            return self.num_divergent
        flags = self.stats[name] > 0
        slots = np.arange(flags.shape[-1], dtype=np.int32).reshape(*[1] * (flags.ndim - 1), -1)
        first, end = first[..., None], -(-num_steps // thin)[..., None]
        is_kept = (slots >= first[..., None]) & (slots < end[..., None])
        kept = (flags & is_kept).sum(axis=-1, dtype=np.int32)
        return kept + (self.num_divergent - kept) * (first == 0).astype(np.int32)

    @property
    def has_met_a_wall(self) -> Array:
        """Whether a proposal had no density. At an edge of the support the score test is void."""
        rates = acceptance_rates(self.stats)
        return xp.asarray(False) if rates is None else (rates == 0).any()


def _passed_on(flags: Array, stored: Array, steps: Array, thin: Array) -> Array:
    """The flags of divergences, each held until its slot is complete."""
    is_open = (stored[:, steps[0] // thin] > 0) & (steps[0] % thin > 0)
    before, own = xp.where(is_open, steps[0], -1), xp.where(flags > 0, steps[None], -1)
    is_in_slot = running("maximum", before, own)[:, 1:] >= (steps - steps % thin)[None]
    return xp.maximum(flags, is_in_slot.astype(flags.dtype))
