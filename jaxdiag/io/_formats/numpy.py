"""NumPy's `.npy` and `.npz`. Headers are checked before any data is read, and nothing unpickled."""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Literal, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from jaxdiag._draws.sampler_columns import sampler_names
from jaxdiag._storage.file import HEADER as RUN_HEADER
from jaxdiag._util.words import listed, quoted
from jaxdiag.io._formats.labelled import component_names
from jaxdiag.io._formats.not_mcmc import refuse_by_names
from jaxdiag.io._formats.run import read_run
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._options import ChainAxis, Options
from jaxdiag.io._reading import Reading

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
ZARR_FILES = ("zarr.json", ".zgroup")
ZARR = (
    "this is a Zarr store. Open it with xarray.open_datatree(path, engine='zarr'), then pass that "
    "to jaxdiag.from_arviz, or convert it with its to_netcdf."
)
_MOST_PLAUSIBLE_CHAINS = 32
_NAME_THE_AXIS = (
    "Give chain_axis= (--chain-axis): 0 for (chain, draw, ...), 1 for (draw, chain, ...), "
    "or None for one chain."
)


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype

    @property
    def is_real(self) -> bool:
        return self.dtype.kind in "biuf"


def read_npy(source: str, options: Options, *, is_alone: bool) -> Reading:
    with _decoding(source), open(source, "rb") as file:
        header, offset = _read_header(source, file), file.tell()
    if not header.is_real or not header.shape:
        raise refusal(
            source,
            f"it holds {quoted(str(header.dtype))} of shape {header.shape}. "
            "Save real numbers shaped (chain, draw, ...).",
        )
    size = math.prod(header.shape)
    declared, stored = size * header.dtype.itemsize, os.path.getsize(source) - offset
    # JAX takes neither the other byte order nor extended precision.
    stays_mapped = is_alone and header.dtype.isnative and header.dtype.itemsize <= 8
    if declared > stored:
        raise refusal(
            source,
            f"its header declares {declared:,} bytes of data, but the file has {stored:,}, so it "
            "is cut off or damaged, whatever the limit max_memory= (--max-memory). Save it again.",
        )
    remarks: list[str] = []
    chain_axis = choose_chain_axis(source, [header.shape], options.chain_axis, remarks)
    options.memory.reserve(source, values=0 if stays_mapped else size)
    order: Literal["C", "F"] = "F" if header.is_fortran else "C"
    mapped = np.memmap(source, header.dtype, "r", offset, header.shape, order)
    array = _chains_first(mapped, chain_axis)
    options.memory.reserve(source, names=math.prod(array.shape[2:]))
    # Components keep the order that they have on disk, since any other would need a copy.
    names = np.reshape(_names("x", array), array.shape[2:]).ravel(order).tolist()
    values = array.reshape(*array.shape[:2], -1, order=order)
    return Reading(source, names, values if stays_mapped else list(values), remarks=remarks)


def read_npz(source: str, options: Options) -> Reading:
    remarks: list[str] = []
    with _decoding(source), zipfile.ZipFile(source) as archive:
        refuse_by_names(source, [member.removesuffix(".npy") for member in archive.namelist()])
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _read_header(source, file)
        shapes = {
            name: header.shape
            for name, header in headers.items()
            if header.is_real and header.shape
        }
        if RUN_HEADER in shapes:
            return read_run(source, shapes, options)
        if any(member.endswith(ZARR_FILES) for member in archive.namelist()):
            raise refusal(source, ZARR)
        if not shapes:
            raise refusal(
                source,
                "this zip archive holds no NumPy arrays of draws. "
                "Unpack it, or export a spreadsheet as CSV.",
            )
        if unused := [name for name in headers if name not in shapes]:
            remarks.append(
                f"{source}: set aside {listed(unused)}, for lack of real numbers by draw."
            )
        options.memory.reserve(source, values=sum(map(math.prod, shapes.values())))
        chain_axis = choose_chain_axis(source, list(shapes.values()), options.chain_axis, remarks)
        arrays = {}
        for name in shapes:
            with archive.open(f"{name}.npy") as file:
                arrays[name] = _chains_first(
                    npy_format.read_array(file, allow_pickle=False), chain_axis
                )

    stats = sampler_names((name for name, array in arrays.items() if array.ndim == 2), remarks)
    shape = next(iter(arrays.values())).shape[:2]
    variables = {name: array for name, array in arrays.items() if name not in stats}
    options.memory.reserve(
        source, names=sum(math.prod(array.shape[2:]) for array in variables.values())
    )
    columns = [array.reshape(*shape, -1) for array in variables.values()]
    return Reading(
        source,
        names=[component for name, array in variables.items() for component in _names(name, array)],
        chains=np.concatenate([np.empty((*shape, 0)), *columns], axis=2, dtype=np.float64),
        stats={name: arrays[name].astype(np.float64) for name in stats},
        remarks=remarks,
    )


@contextmanager
def _decoding(source: str) -> Iterator[None]:
    try:
        yield
    except ReadError:
        raise
    except (
        ValueError,
        EOFError,
        RuntimeError,
        SyntaxError,
        TypeError,
        tokenize.TokenError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise refusal(
            source, f"the NumPy data is damaged ({quoted(str(error))}). Save it again."
        ) from error


def _read_header(source: str, file: IO[bytes]) -> _Header:
    if npy_format.read_magic(file) == (1, 0):
        header = _Header(*npy_format.read_array_header_1_0(file))
    else:
        header = _Header(*npy_format.read_array_header_2_0(file))
    if header.dtype.hasobject:
        raise refusal(
            source,
            "it holds pickled Python objects, which are never loaded because they can run code. "
            "Save plain arrays, as with numpy.savez(path, **draws).",
        )
    if min(header.shape, default=0) < 0:
        raise ValueError("negative size")
    return header


def choose_chain_axis(
    source: str, shapes: list[tuple[int, ...]], chain_axis: ChainAxis, remarks: list[str]
) -> int | None:
    """The chain axis that all arrays share. A wrong one would make any run look mixed."""
    first = shapes[0]
    is_guess = chain_axis == "auto"
    axis = chain_axis if chain_axis != "auto" else (0 if max(map(len, shapes)) > 1 else None)
    num_leading = 1 if axis is None else 2
    for shape in shapes:
        if len(shape) < num_leading or shape[:num_leading] != first[:num_leading]:
            shown = " and ".join(map(str, dict.fromkeys([first, shape])))
            raise refusal(
                source, f"arrays of shape {shown} do not share chains and draws. {_NAME_THE_AXIS}"
            )
    if 0 in first[:num_leading] or not any(map(math.prod, shapes)):
        raise refusal(source, "it holds no draws. Check that the sampler finished.")
    if is_guess and axis is None:
        remarks.append(f"{source}: has no chain axis. Read it as one chain.")
    elif is_guess and first[0] > _MOST_PLAUSIBLE_CHAINS:
        reading = f"shape {first} would be {first[0]:,} chains of {first[1]:,} draws"
        if first[0] > first[1]:
            raise refusal(source, f"{reading}, so its draws may come first. {_NAME_THE_AXIS}")
        remarks.append(f"{source}: took the first axis for {first[0]:,} chains. {_NAME_THE_AXIS}")
    return axis


def _chains_first(array: np.ndarray, chain_axis: int | None) -> np.ndarray:
    return array[np.newaxis] if chain_axis is None else array.swapaxes(0, chain_axis)


def _names(name: str, array: np.ndarray) -> list[str]:
    return component_names(name, [range(size) for size in array.shape[2:]])
