"""A run as an ArviZ object."""

import warnings
from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxdiag._util.labels import Labels
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, to_host


def to_arviz(draws: PyTree, attributes: dict[str, Any]) -> Any:
    """The stored draws as the `posterior` group, with the figures of the run in its `attrs`.

    There is no `sample_stats` group, because a run keeps the sampler's `info` only as totals.
    """
    arviz = require("arviz", "arviz")
    names = Labels(draws, 2).stems
    if clashes := [name for name, uses in Counter([*names, "chain", "draw"]).items() if uses > 1]:
        raise ValueError(
            f"ArviZ cannot hold a variable named {clashes[0]!r}, which is also the name of a "
            "dimension or of another variable. Rename it in observe."
        )
    posterior = dict(zip(names, map(_storable, jax.tree.leaves(draws)), strict=True))
    with warnings.catch_warnings():
        # Many short chains are no sign of a wrong layout here.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(posterior=posterior)
        else:
            data = arviz.from_dict({"posterior": posterior}, sample_dims=["chain", "draw"])
    data.posterior.attrs.update(attributes)
    return data


def _storable(leaf: Any) -> np.ndarray:
    array = to_host(leaf)
    is_narrow_float = jax.dtypes.issubdtype(array.dtype, np.floating) and array.itemsize < 4
    return array.astype(np.float32 if is_narrow_float else array.dtype)
