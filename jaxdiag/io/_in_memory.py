"""Labelled draws in memory, recognised by what they offer so that no library is imported."""

from typing import Any

from jaxdiag._draws.chains import Chains
from jaxdiag._util.options import flag
from jaxdiag.io._combine import check_burn_in, combine
from jaxdiag.io._formats.pandas import read_frame
from jaxdiag.io._formats.xarray import read_xarray
from jaxdiag.io._messages import warn_of


def from_arviz(data: Any, *, burn_in: float | None = None, ragged: bool = True) -> Chains:
    """Take the draws from an `InferenceData`, a `DataTree`, a `Dataset` or a `DataArray`.

    The `posterior` group gives the variables and `sample_stats` gives `stats`. A `Dataset` is
    taken as the posterior. Components are named by their coordinates, as in `theta[Choate]`,
    just as `read` names those of a NetCDF file.

    Args:
        data: draws with the dimensions `chain` and `draw`, in any position.
        burn_in: a share below 1, or a count, of each chain's first draws to discard.
        ragged: keep every draw of chains that end at different draws. False cuts them.

    Raises:
        ReadError: if `data` has no posterior draws.
    """
    check_burn_in(burn_in)
    chains = combine([read_xarray(data)], burn_in, flag("ragged", ragged))
    warn_of(chains.remarks)
    return chains


def as_chains(data: Any) -> Chains:
    """A `DataFrame` as `read` takes its CSV, or an xarray or ArviZ object by its dimensions."""
    if not hasattr(type(data), "iloc"):
        return from_arviz(data)
    chains = combine(
        [read_frame(data.to_frame(data.name or "x") if data.ndim == 1 else data)], None
    )
    warn_of(chains.remarks)
    return chains
