"""Safe access to HDF5 files, which can point at other files and declare any size."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxdiag._util.optional import require
from jaxdiag._util.words import quoted
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import ReadError, refusal

MAGIC = b"\x89HDF\r\n\x1a\n"
_BYTES_PER_CHUNK = 4096  # HDF5's own record of each chunk that a read touches


@contextmanager
def open_hdf5(source: str) -> Iterator[Any]:
    h5py = require("h5py", "io")
    try:
        # Through a file object HDF5 takes no lock, so a running sampler can go on writing, and
        # it does not clash with another library that has the file open with other settings.
        with open(source, "rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except ReadError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise refusal(
            source,
            f"the HDF5 data is damaged, unfinished or in use ({error}). "
            "Wait for its writer to finish, or copy it again.",
        ) from error


def members(source: str, group: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The subgroups and datasets of a group. Nothing that leads out of the file is followed."""
    h5py = require("h5py", "io")
    groups, datasets = {}, {}
    for name in group:
        link = group.get(name, getlink=True)
        if not isinstance(link, h5py.HardLink):
            raise _points_elsewhere(source, name)
        member = group[name]
        if isinstance(member, h5py.Group):
            groups[name] = member
        elif isinstance(member, h5py.Dataset):
            require_stored_here(source, member)
            datasets[name] = member
    return groups, datasets


def has_subgroup(group: Any, name: str) -> bool:
    h5py = require("h5py", "io")
    is_here = isinstance(group.get(name, getlink=True), h5py.HardLink)
    return is_here and group.get(name, getclass=True) is h5py.Group


def all_groups(file: Any) -> dict[str, Any]:
    """The groups at any depth, by path. HDF5's own walk follows no links."""
    h5py, paths = require("h5py", "io"), list[str]()
    file.visit(paths.append)
    return {path: file[path] for path in paths if file.get(path, getclass=True) is h5py.Group}


def require_stored_here(source: str, dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise _points_elsewhere(source, dataset.name)


def reserve(source: str, dataset: Any, shape: tuple[int, ...], memory: MemoryBudget) -> None:
    """Account for reading the leading `shape` of a dataset."""
    memory.reserve(source, values=math.prod(shape) * math.ceil(dataset.dtype.itemsize / 8))
    if chunk := dataset.chunks:
        num_chunks = math.prod(-(-size // side) for size, side in zip(shape, chunk, strict=True))
        # A chunk is unpacked whole, however little of it is wanted.
        memory.check(
            source, math.prod(chunk) * dataset.dtype.itemsize + num_chunks * _BYTES_PER_CHUNK
        )


def load(source: str, dataset: Any, memory: MemoryBudget) -> np.ndarray:
    reserve(source, dataset, dataset.shape, memory)
    return np.asarray(dataset[()])


def attribute(node: Any, name: str) -> Any:
    """An attribute's value, which some writers wrap in an array, or None."""
    values = np.ravel(node.attrs.get(name, ()))
    return values[0] if values.size else None


def _points_elsewhere(source: str, name: str) -> ReadError:
    return refusal(
        source,
        f"{quoted(name)} is a link or has external storage, which could expose other files. "
        "Save the draws in one self-contained file.",
    )
