"""Where in the draws a test found its fault."""

from typing import Any, NamedTuple

from jax import Array

from jaxdiag._core.series import Series
from jaxdiag._ops import xp

EVERY_CHAIN = -1


class Located(NamedTuple):
    """A p-value, and a `place` whose first axis holds a chain, a first draw and a last draw."""

    pvalue: Any
    place: Any

    @classmethod
    def at(cls, pvalue: Array, *place: Any) -> "Located":
        # In floats, like all results that the NaN rule applies to.
        return cls(pvalue, xp.stack([xp.asarray(x).astype(pvalue.dtype) for x in place]))


def farthest_half(halves: Series, length: Any) -> tuple[Array, Array, Array]:
    """The place of the half-chain whose mean lies farthest out, or of both if they are alike."""
    offsets = halves.chain_means - halves.chain_means.mean()
    index, length = xp.argmax(abs(offsets)).astype(xp.int32), xp.asarray(length, xp.int32)
    is_whole = xp.take(offsets, index ^ 1) / xp.take(offsets, index) > 0.5
    is_late = index % 2 == 1
    first = xp.where(is_late & ~is_whole, length - length // 2, 0)
    return index // 2, first, xp.where(is_late | is_whole, length, length // 2) - 1


def value_of(result: Any) -> Any:
    return result.pvalue if isinstance(result, Located) else result
