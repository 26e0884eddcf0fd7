"""ArviZ and xarray objects."""

from typing import Any

import numpy as np

from jaxdiag.io._formats.labelled import LabelledArray, labelled_draws
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading


def read_xarray(data: Any) -> Reading:
    source = type(data).__name__
    if hasattr(data, "dims") and hasattr(data, "dtype"):
        name = "x" if data.name is None else str(data.name)
        return labelled_draws(source, [_labelled(name, data)], [], data.attrs)
    posterior, sample_stats = _group(data, "posterior"), _group(data, "sample_stats")
    if posterior is None:
        if not hasattr(data, "data_vars") and not hasattr(data, "groups"):
            raise TypeError(
                f"from_arviz needs an InferenceData, a DataTree or a Dataset, not a {source}. "
                "Use read for a file."
            )
        if not getattr(data, "data_vars", None):
            raise refusal(source, "it has no posterior group. Pass the group that holds the draws.")
        posterior = data
    groups = [posterior] if sample_stats is None else [posterior, sample_stats]
    attributes = {name: value for group in groups for name, value in group.attrs.items()}
    return labelled_draws(source, _arrays(posterior), _arrays(sample_stats), attributes)


def _group(data: Any, name: str) -> Any:
    group = getattr(data, name, None)
    return group if hasattr(group, "data_vars") else None


def _arrays(group: Any) -> list[LabelledArray]:
    variables = {} if group is None else group.data_vars
    return [_labelled(str(name), array) for name, array in variables.items()]


def _labelled(name: str, array: Any) -> LabelledArray:
    if "draw" in array.indexes and "draw" not in array.dims:  # as from arviz.extract
        array = array.unstack(array.coords["draw"].dims)
    if "draw" in array.dims and "chain" in array.coords and not array.coords["chain"].ndim:
        array = array.expand_dims("chain")  # as after sel(chain=0)

    def coordinates(dimension: str) -> np.ndarray | None:
        return np.asarray(array.coords[dimension]) if dimension in array.coords else None

    return LabelledArray(
        name, dict(array.sizes), array.dtype, lambda: np.asarray(array), coordinates
    )
