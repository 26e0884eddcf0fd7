"""The linear map under which the target looks most like a standard normal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array, lax

from jaxdiag._ops import xp
from jaxdiag._ops.batching import any_in_batch

FEW_DIRECTIONS = 16


class Metric(NamedTuple):
    """Stretch along orthogonal directions, then scale each coordinate.

    The inverse mass matrix is this map times its transpose. Methods take vectors on the last axis.

    Attributes:
        scale: `(chain, coordinate)`. It is the same for all chains once they have met.
        directions: `(rank, coordinate)`, with none for a diagonal metric and all for a dense one.
            Those that stretch most come first.
        lengths: `(rank,)`, the stretch along each.
    """

    scale: Array
    directions: Array
    lengths: Array

    def colour(self, white: Array) -> Array:
        return self._scale_like(white) * self._stretch(white, self.lengths)

    def whiten(self, offset: Array) -> Array:
        return self._stretch(offset / self._scale_like(offset), 1 / self.lengths)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._stretch(gradient * self._scale_like(gradient), self.lengths)

    def along(self, vectors: Array) -> Array:
        return xp.matmul(vectors, self.directions.T)

    def by_fewest(self, method: Callable[["Metric", Array], Array], vectors: Array) -> Array:
        """In compiled code, `method` without the later directions if they stretch nothing."""
        if len(self.lengths) <= FEW_DIRECTIONS:
            return method(self, vectors)
        few = Metric(self.scale, self.directions[:FEW_DIRECTIONS], self.lengths[:FEW_DIRECTIONS])
        are_needed = any_in_batch((self.lengths[FEW_DIRECTIONS:] != 1).any())
        return lax.cond(are_needed, partial(method, self), partial(method, few), vectors)

    def _scale_like(self, vectors: Array) -> Array:
        return xp.broadcast_to(self.scale, vectors.shape)

    def _stretch(self, vectors: Array, lengths: Array) -> Array:
        if not lengths.size:
            return vectors
        along = self.along(vectors)
        return vectors + xp.matmul(
            along * xp.broadcast_to(lengths - 1, along.shape), self.directions
        )
