"""Where in the draws a test found its fault."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.typing import DTypeLike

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


def if_suspect(is_suspect: Array, test: Callable[[], Located], dtype: DTypeLike) -> Located:
    """`test()` for a suspect. Otherwise, or if the test is undefined, a p-value of 1.

    `test` may be traced within a branch, so it must not be the first to ask for a cached value.
    """
    one = xp.ones_like(is_suspect, dtype)
    clear = Located.at(one, EVERY_CHAIN * one, 0 * one, 0 * one)
    found = xp.if_any(is_suspect, test, clear)
    counts = is_suspect & ~xp.isnan(found.pvalue)
    return Located(*(xp.where(counts, *pair) for pair in zip(found, clear, strict=True)))


def farthest_half(halves: Series, ends: Array) -> tuple[Array, Array, Array]:
    """The place of the half-chain whose mean lies farthest out, or of both if they are alike."""
    offsets = halves.chain_means - halves.chain_means.mean()
    index = xp.argmax(abs(offsets)).astype(xp.int32)
    length = xp.take(ends[:, 0], index // 2 % len(ends))
    is_whole = xp.take(offsets, index ^ 1) / xp.take(offsets, index) > 0.5
    is_late = index % 2 == 1
    first = xp.where(is_late & ~is_whole, length - length // 2, 0)
    return index // 2, first, xp.where(is_late | is_whole, length, length // 2) - 1


def value_of(result: Any) -> Any:
    return result.pvalue if isinstance(result, Located) else result
