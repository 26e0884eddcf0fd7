"""Variables whose chains differ in length, or whose draws differ in weight."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from jax import Array

from jaxdiag._core.ranks import Ranking
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp


@dataclass(frozen=True, eq=False)
class RaggedSeries(Series):
    """Each chain has its own entry of `lengths`, and `length` is the shortest.

    Chains count equally wherever they are compared, and draws count equally when they are pooled.
    """

    lengths: Array = field(kw_only=True)

    @property
    def count(self) -> Array:
        return self.lengths.sum(dtype=xp.int32)

    @property
    def chain_lengths(self) -> Array:
        return self.lengths.astype(self.shortest.dtype)

    @property
    def n(self) -> Array:
        """The harmonic mean: equal chains of this length have means that scatter as much."""
        return 1 / (1 / self.chain_lengths).mean()

    @property
    def ends(self) -> Array:
        return self.lengths[:, None]

    @property
    def size(self) -> Array:
        return self.chain_lengths.sum()

    @property
    def in_use(self) -> Array:
        return xp.arange(self.capacity, dtype=xp.int32)[None] < self.lengths[:, None]

    def split(self) -> "RaggedSeries":
        lengths = xp.stack([self.lengths // 2] * 2, axis=1).ravel()
        return replace(
            self, values=self._halves(self.values), length=lengths.min(), lengths=lengths
        )

    def one_side(self, values: Array) -> "RaggedSeries":
        return RaggedSeries(values, self.length, lengths=self.lengths[::2])

    def middles(self) -> tuple[Array, Array]:
        return self._at(self.values, self.lengths[:, None] // 2)[:, 0], self.lengths % 2 == 1

    def per_draw(self, sums: Array) -> Array:
        return (sums / self.chain_lengths[:, None]).mean(axis=0)

    def _halves(self, values: Array) -> Array:
        room = self.capacity // 2
        late = (self.lengths + 1)[:, None] // 2 + xp.arange(room, dtype=xp.int32)[None]
        return xp.concatenate([values[:, :room], self._at(values, late)], axis=1).reshape(-1, room)

    def _at(self, values: Array, places: Array) -> Array:
        starts = self.capacity * xp.arange(self.num_chains, dtype=xp.int32)[:, None]
        return xp.take(values.ravel(), starts + xp.minimum(places, self.capacity - 1))


@dataclass(frozen=True, eq=False)
class WeightedSeries(RaggedSeries):
    """Its pooled moments are weighted. Those of each chain stay those of the draws as sampled.

    Attributes:
        weights: of any scale, and 0 for draws that are not in use.
    """

    weights: Array = field(kw_only=True)

    def split(self) -> "WeightedSeries":
        halves = super().split()
        weights = xp.where(halves.in_use, self._halves(self.weights), 0)
        return replace(halves, weights=weights)  # type: ignore[call-arg, return-value]

    @cached_property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    @cached_property
    def mean(self) -> Array:
        return xp.sum(self.shares * self.masked())

    @property
    def variance(self) -> Array:
        return self.squares.mean / xp.sum(self.shares * (1 - self.shares))

    @property
    def errors(self) -> RaggedSeries:
        """The unweighted series whose mean errs as the weighted mean does."""
        values = self.size * self.shares * self.with_values(self.values - self.mean).masked()
        return RaggedSeries(values, self.length, lengths=self.lengths)

    @property
    def num_weighty(self) -> Array:
        """Kish's count of the draws that carry the weight."""
        return 1 / xp.sum(self.shares**2)


@dataclass(frozen=True, eq=False)
class WeightedVariable(Variable):
    """Its quantiles are weighted. Its ranks, and so R-hat, stay those of the draws as sampled."""

    raw: WeightedSeries

    def prepare_quantiles(self) -> None:
        super().prepare_quantiles()
        _ = self._rising_weights

    def draws_below(self, shares: Array) -> Array:
        weights, running = self._rising_weights
        wanted = shares * running[-1]
        index = xp.minimum(
            (running[None] <= wanted[:, None]).sum(1, dtype=xp.int32), self.count - 1
        )
        left_over = (xp.take(running, index) - wanted) / xp.take(weights, index)
        return (index + 1).astype(self.dtype) - left_over

    @cached_property
    def _rising_weights(self) -> tuple[Array, Array]:
        """The weights in the order of the draws' values, and their running sum."""
        weights = xp.take(self.raw.weights.ravel(), Ranking.of(self.raw).order)
        return weights, xp.cumsum(weights)

    def _position_of(self, prob: Array) -> Array:
        weights, running = self._rising_weights
        # A draw stands at the share that lies below it, of the others' weight.
        others = running[-1] - weights
        ahead = xp.where(others > 0, (prob * others - (running - weights)) / others, 0)
        # Draws without weight at the top all stand at 1, and must not be chosen.
        is_below = (ahead >= 0) & ((running < running[-1]) | (weights > 0))
        index = xp.clip(is_below.sum(dtype=xp.int32) - 1, 0, self.count - 1)
        here, beyond = (xp.take(ahead, xp.minimum(i, self.count - 1)) for i in (index, index + 1))
        share = xp.where((here > 0) & (here > beyond), here / (here - beyond), 0)
        return index.astype(self.dtype) + xp.minimum(share, 1)


def uneven(variable: Variable, lengths: Array | None, log_weights: Array | None) -> Variable:
    """`variable` with a length for each chain, or a weight for each draw, or both."""
    series = variable.raw
    lengths = xp.full(series.num_chains, series.length, xp.int32) if lengths is None else lengths
    ragged = RaggedSeries(series.values, lengths.min(), lengths=lengths)
    if log_weights is None:
        return Variable(ragged)
    logs = xp.where(ragged.in_use, series.alongside(log_weights), -xp.inf)
    weights = xp.exp(logs - xp.highest(logs)).astype(variable.dtype)
    weighted = WeightedSeries(series.values, ragged.length, lengths=lengths, weights=weights)
    return WeightedVariable(weighted)


def unweighted(variable: Variable) -> Variable:
    """Without weights, and with every draw."""
    raw = variable.raw
    if isinstance(raw, WeightedSeries):
        return Variable(RaggedSeries(raw.values, raw.length, lengths=raw.lengths))
    return variable


def as_sampled(variable: Variable) -> Variable:
    """Without weights, and with every chain cut to the shortest."""
    raw = variable.raw
    return Variable(Series(raw.values, raw.length)) if isinstance(raw, RaggedSeries) else variable
