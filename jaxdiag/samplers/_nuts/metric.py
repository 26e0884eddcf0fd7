"""The linear map under which the target looks most like a standard normal."""

from typing import NamedTuple

from jax import Array

from jaxdiag._ops.platform import matmul


class Metric(NamedTuple):
    """Stretch along orthogonal directions, then scale each coordinate.

    The inverse mass matrix is this map times its transpose. Methods take vectors on the last axis.

    Attributes:
        scale: `(chain, coordinate)`. It is the same for all chains once they have met.
        directions: `(coordinate, rank)`, with none for a diagonal metric and all for a dense one.
        lengths: `(rank,)`, the stretch along each.
    """

    scale: Array
    directions: Array
    lengths: Array

    def colour(self, white: Array) -> Array:
        return self.scale * self._stretch(white, self.lengths)

    def whiten(self, offset: Array) -> Array:
        return self._stretch(offset / self.scale, 1 / self.lengths)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._stretch(gradient * self.scale, self.lengths)

    def _stretch(self, vectors: Array, lengths: Array) -> Array:
        if not lengths.size:
            return vectors
        along = matmul(vectors, self.directions)
        return vectors + matmul(along * (lengths - 1), self.directions.T)
