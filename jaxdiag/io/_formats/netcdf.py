"""ArviZ's NetCDF files, walked as the HDF5 that they are, and decoded by xarray."""

import functools
import math
import posixpath
from typing import Any

import numpy as np

from jaxdiag._util.optional import require
from jaxdiag.io._formats import hdf5
from jaxdiag.io._formats.labelled import ATTRIBUTES, LabelledArray, as_text, labelled_draws
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._reading import Reading

_WITHOUT_COORDINATES = "This is a netCDF dimension but not a netCDF variable"
_NAMED_LIKE_A_DIMENSION = "_nc4_non_coord_"
_ENCODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "units", "dtype"}


def read_netcdf(source: str, posterior: Any, sample_stats: Any, memory: MemoryBudget) -> Reading:
    groups = [posterior] if sample_stats is None else [posterior, sample_stats]
    attributes = {
        name: group.attrs[name] for group in groups for name in group.attrs if name in ATTRIBUTES
    }
    stats = [] if sample_stats is None else _arrays(source, sample_stats, memory)
    return labelled_draws(source, _arrays(source, posterior, memory), stats, attributes)


def _arrays(source: str, group: Any, memory: MemoryBudget) -> list[LabelledArray]:
    _, datasets = hdf5.members(source, group)
    datasets = {name.removeprefix(_NAMED_LIKE_A_DIMENSION): x for name, x in datasets.items()}
    auxiliary = {
        name
        for node in (group, *datasets.values())
        for name in as_text(hdf5.attribute(node, "coordinates") or "").split()
    }
    return [
        _labelled(source, name, dataset, memory)
        for name, dataset in datasets.items()
        if not dataset.is_scale and name not in auxiliary
    ]


def _labelled(source: str, name: str, dataset: Any, memory: MemoryBudget) -> LabelledArray:
    scales = [dimension[0] if len(dimension) else None for dimension in dataset.dims]
    dimensions = [
        f"axis {axis}" if scale is None else posixpath.basename(scale.name)
        for axis, scale in enumerate(scales)
    ]
    # A square matrix may use one dimension twice.
    keys = [
        f"{name} {axis}" if name in dimensions[:axis] else name
        for axis, name in enumerate(dimensions)
    ]
    sizes = dict(zip(keys, dataset.shape, strict=True))
    hdf5.reserve(source, dataset, dataset.shape, memory)
    memory.reserve(
        source, names=math.prod(size for key, size in sizes.items() if key not in ("chain", "draw"))
    )
    return LabelledArray(
        name,
        sizes,
        dataset.dtype,
        load=functools.partial(_decoded, dataset),
        coordinates=lambda key: _coordinates(source, scales[keys.index(key)], memory),
    )


def _decoded(dataset: Any, is_coordinate: bool = False) -> np.ndarray:
    """The values, with NetCDF's marks for missing ones, its packing and its times undone."""
    xarray = require("xarray", "io")
    attributes = {
        name: as_text(value) if isinstance(value := hdf5.attribute(dataset, name), bytes) else value
        for name in dataset.attrs.keys() & _ENCODING
    }
    axes = [f"axis {axis}" for axis in range(dataset.ndim)]
    encoded = xarray.Dataset({"x": (axes, dataset[()], attributes)})
    has_times = is_coordinate and dataset.dtype.kind == "i"
    return xarray.decode_cf(encoded, decode_times=has_times, decode_timedelta=False)["x"].values


def _coordinates(source: str, scale: Any, memory: MemoryBudget) -> np.ndarray | None:
    if scale is None or as_text(hdf5.attribute(scale, "NAME")).startswith(_WITHOUT_COORDINATES):
        return None
    hdf5.require_stored_here(source, scale)
    hdf5.reserve(source, scale, scale.shape, memory)
    return _decoded(scale, is_coordinate=True)
