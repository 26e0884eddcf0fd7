"""A run as an ArviZ object."""

import warnings
from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxdiag._core.optional import require
from jaxdiag._core.sharding import to_host
from jaxdiag._report.text import Labels
from jaxdiag._sampling.run import Run, Stop


def to_arviz(run: Run) -> Any:
    """The stored draws as the `posterior` group, with the figures of the run in its `attrs`.

    There is no `sample_stats` group, because a run keeps the sampler's `info` only as totals.
    """
    arviz = require("arviz", "arviz")
    draws = run.draws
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
    data.posterior.attrs.update(_attributes(run))
    return data


def _storable(leaf: Any) -> np.ndarray:
    array = to_host(leaf)
    is_narrow_float = jax.dtypes.issubdtype(array.dtype, np.floating) and array.itemsize < 4
    return array.astype(np.float32 if is_narrow_float else array.dtype)


def _attributes(run: Run) -> dict[str, Any]:
    """Only types that NetCDF can store, which rules out booleans and None."""
    per_chain = {"num_divergent": run.num_divergent, "ebfmi": run.ebfmi}
    return {
        "stop": Stop(int(run.stop)).name,
        "num_steps": int(run.num_steps),
        "thin": int(run.thin),
        **{name: to_host(x) for name, x in per_chain.items() if x is not None},
    }
