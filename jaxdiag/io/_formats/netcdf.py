"""ArviZ's NetCDF files, read as the HDF5 that they are."""

import functools
import math
import posixpath
import re
from typing import Any

import numpy as np

from jaxdiag.io._formats import hdf5
from jaxdiag.io._formats.labelled import ATTRIBUTES, LabelledArray, as_text, labelled_draws
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._reading import Reading

_WITHOUT_COORDINATES = "This is a netCDF dimension but not a netCDF variable"
_NAMED_LIKE_A_DIMENSION = "_nc4_non_coord_"
_TIME_UNITS = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}
_TIME_SINCE = re.compile(rf"({'|'.join(_TIME_UNITS)}) since (\d{{4}}-\d\d-\d\d(?:[ T][\d:.]+)?)")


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


def _decoded(dataset: Any) -> np.ndarray:
    """The values, with NetCDF's marks for missing values and its packing undone."""
    values = dataset[()]
    for mark in ("_FillValue", "missing_value"):
        missing = hdf5.attribute(dataset, mark)
        if missing is not None and not np.isnan(missing):
            values = np.where(values == missing, np.nan, values)
    if (scale := hdf5.attribute(dataset, "scale_factor")) is not None:
        values = values * np.float64(scale)
    if (offset := hdf5.attribute(dataset, "add_offset")) is not None:
        values = values + np.float64(offset)
    return values


def _coordinates(source: str, scale: Any, memory: MemoryBudget) -> np.ndarray | None:
    if scale is None or as_text(hdf5.attribute(scale, "NAME")).startswith(_WITHOUT_COORDINATES):
        return None
    hdf5.require_stored_here(source, scale)
    values = hdf5.load(source, scale, memory)
    if values.dtype == "S1" and values.ndim == 2:  # a character array, with a row per label
        return np.array([b"".join(characters) for characters in values])
    time = _TIME_SINCE.fullmatch(as_text(hdf5.attribute(scale, "units")))
    if time and values.dtype.kind == "i":
        return np.datetime64(time[2]) + values.astype(f"timedelta64[{_TIME_UNITS[time[1]]}]")
    return values.astype(bool) if as_text(hdf5.attribute(scale, "dtype")) == "bool" else values
