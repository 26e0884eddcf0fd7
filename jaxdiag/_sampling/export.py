"""A run as an ArviZ object."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._sampling.reports import divergence_name
from jaxdiag._util.labels import Labels
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, to_host
from jaxdiag._util.words import listed, quoted

_ARVIZ_NAMES = {
    "logdensity": "lp",
    "accept_prob": "acceptance_rate",
    "num_integration_steps": "n_steps",
    "num_steps": "n_steps",
    "num_trajectory_expansions": "tree_depth",
    "chain": "chain_",
    "draw": "draw_",
}


class Extras(NamedTuple):
    """What only the model knows: further groups, and the dimensions of its variables."""

    groups: Mapping[str, dict[str, Any]] = {}
    dims: Mapping[str, list[str]] = {}


def of_model(run: Any, model: Any, log_likelihood: bool) -> Extras:
    if model is not None and not hasattr(model, "_extras"):
        raise TypeError(f"model is a {type(model).__name__}. Pass numpyro_model(model, *args).")
    known = run.notes.model if model is None else model
    extras = None if known is None else known._extras(run, log_likelihood)
    if extras is None and (log_likelihood or model is not None):
        cause = (
            "This run holds no NumPyro model, as after loading, so it has no log likelihood"
            if known is None
            else "The model does not give the log density at which the chains stopped"
        )
        raise ValueError(f"{cause}. Pass model=numpyro_model(model, *args), as it was sampled.")
    return extras or Extras()


def to_arviz(
    draws: PyTree,
    stats: dict[str, Any],
    attributes: dict[str, Any],
    extras: Extras,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Sequence[str]] | None,
) -> Any:
    """The groups `posterior`, whose `attrs` describe the run, `sample_stats` and `extras`."""
    arviz = require("arviz", "arviz")
    names = Labels(draws, 2).stems
    if clashes := [name for name, uses in Counter([*names, "chain", "draw"]).items() if uses > 1]:
        raise ValueError(
            f"ArviZ cannot hold a variable named {clashes[0]!r}, which is also the name of a "
            "dimension or of another variable. Rename it in observe."
        )
    posterior = dict(zip(names, map(_storable, jax.tree.leaves(draws)), strict=True))
    groups = {"posterior": posterior} | ({"sample_stats": _renamed(stats)} if stats else {})
    groups |= {name: jax.tree.map(_storable, x) for name, x in extras.groups.items() if x}
    variables = [name for group in groups.values() for name in group]
    if unknown := [name for name in dims or {} if name not in variables]:
        raise ValueError(f"dims names {quoted(unknown[0])}, but the variables are {listed(names)}.")
    own = {name: [x] if isinstance(x, str) else list(x) for name, x in (dims or {}).items()}
    labels = {"coords": dict(coords or {}), "dims": {**extras.dims, **own}}
    with warnings.catch_warnings():
        # Many short chains are no sign of a wrong layout here.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups, **labels)
        else:
            data = arviz.from_dict(groups, sample_dims=["chain", "draw"], **labels)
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
