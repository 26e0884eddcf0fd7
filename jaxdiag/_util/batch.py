"""The results of a batch of runs: one of them, and their indices in words."""

from typing import TypeVar

import jax
import numpy as np

from jaxdiag._util.named import with_names
from jaxdiag._util.trees import holds_tracers, to_host
from jaxdiag._util.words import some_of

T = TypeVar("T")

_MOST_INDICES = 10


def member(batch: T, shape: tuple[int, ...], index: object) -> T:
    """`batch[index]`, for a result whose leaves all begin with axes of that `shape`."""
    kind = type(batch).__name__
    if not shape or isinstance(index, str):
        raise TypeError(
            f"Only a batch takes an index, and that is a run's. A {kind} has its variables in its "
            "fields, and jd.table shows them."
        )
    if holds_tracers((batch, index)):
        return jax.tree.map(lambda x: x[index], batch)
    places = np.unravel_index(np.arange(np.prod(shape)).reshape(shape)[index], shape)  # type: ignore[call-overload]
    return jax.tree.map(lambda x: with_names(to_host(x)[places], getattr(x, "names", None)), batch)


def indices(flags: np.ndarray) -> str:
    """The first few places that are flagged, such as "1, 4", or "0,1, 2,0" in two dimensions."""
    places = (",".join(map(str, index)) for index in np.argwhere(flags))
    return some_of(places, int(flags.sum()), _MOST_INDICES)
