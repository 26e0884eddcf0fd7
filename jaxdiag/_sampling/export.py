"""A run as an ArviZ object."""

import warnings
from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxdiag._sampling.reports import divergence_name
from jaxdiag._util.labels import Labels
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, to_host

_ARVIZ_NAMES = {
    "logdensity": "lp",
    "accept_prob": "acceptance_rate",
    "num_integration_steps": "n_steps",
    "num_steps": "n_steps",
    "num_trajectory_expansions": "tree_depth",
    "chain": "chain_",
    "draw": "draw_",
}


def to_arviz(draws: PyTree, stats: dict[str, Any], attributes: dict[str, Any]) -> Any:
    """The groups `posterior`, with the figures of the run in its `attrs`, and `sample_stats`."""
    arviz = require("arviz", "arviz")
    names = Labels(draws, 2).stems
    if clashes := [name for name, uses in Counter([*names, "chain", "draw"]).items() if uses > 1]:
        raise ValueError(
            f"ArviZ cannot hold a variable named {clashes[0]!r}, which is also the name of a "
            "dimension or of another variable. Rename it in observe."
        )
    posterior = dict(zip(names, map(_storable, jax.tree.leaves(draws)), strict=True))
    groups = {"posterior": posterior} | ({"sample_stats": _renamed(stats)} if stats else {})
    with warnings.catch_warnings():
        # Many short chains are no sign of a wrong layout here.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups)
        else:
            data = arviz.from_dict(groups, sample_dims=["chain", "draw"])
    data.posterior.attrs.update(attributes)
    return data


def _renamed(stats: dict[str, Any]) -> dict[str, np.ndarray]:
    columns = {name: _storable(column) for name, column in stats.items()}
    if name := divergence_name(columns):
        columns["diverging"] = columns.pop(name) > 0
    if "energy" in columns and np.isnan(columns["energy"]).all():
        del columns["energy"]
    for name, wanted in _ARVIZ_NAMES.items():
        if name in columns and wanted not in columns:
            columns[wanted] = columns.pop(name)
    return columns


def _storable(leaf: Any) -> np.ndarray:
    array = to_host(leaf)
    is_narrow_float = jax.dtypes.issubdtype(array.dtype, np.floating) and array.itemsize < 4
    return array.astype(np.float32 if is_narrow_float else array.dtype)
