"""ArviZ and xarray objects, recognised by what they offer so that neither is imported."""

from typing import Any

import numpy as np

from jaxdiag._draws.chains import Chains
from jaxdiag.io._combine import check_burn_in, combine
from jaxdiag.io._formats.labelled import LabelledArray, labelled_draws
from jaxdiag.io._messages import refusal, warn_of


def from_arviz(data: Any, *, burn_in: float | None = None) -> Chains:
    """Take the draws from an `InferenceData`, a `DataTree` or a `Dataset`.

    The `posterior` group gives the variables and `sample_stats` gives `stats`. A `Dataset` is
    taken as the posterior. Components are named by their coordinates, as in `theta[Choate]`,
    just as `read` names those of a NetCDF file.

    Args:
        data: draws with the dimensions `chain` and `draw`, in any position.
        burn_in: a share below 1, or a count, of each chain's first draws to discard.

    Raises:
        ReadError: if `data` has no posterior draws.
    """
    check_burn_in(burn_in)
    source = type(data).__name__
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
    draws = labelled_draws(source, _arrays(posterior), _arrays(sample_stats), attributes)
    chains = combine([draws], burn_in)
    warn_of(chains.remarks)
    return chains


def _group(data: Any, name: str) -> Any:
    group = getattr(data, name, None)
    return group if hasattr(group, "data_vars") else None


def _arrays(group: Any) -> list[LabelledArray]:
    variables = {} if group is None else group.data_vars
    return [_labelled(str(name), array) for name, array in variables.items()]


def _labelled(name: str, array: Any) -> LabelledArray:
    def coordinates(dimension: str) -> np.ndarray | None:
        return np.asarray(array.coords[dimension]) if dimension in array.coords else None

    return LabelledArray(
        name, dict(array.sizes), array.dtype, lambda: np.asarray(array), coordinates
    )
