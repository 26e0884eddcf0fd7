"""A run as one `.npz` file without pickles. docs/long-runs.md describes it."""

import errno
import json
import os
import re
import secrets
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._sampling import placing, structure
from jaxdiag._sampling.lock import locked
from jaxdiag._util.labels import Labels
from jaxdiag._util.trees import is_key, to_host
from jaxdiag._util.words import printable, quoted

VERSION = 1
HEADER = "jaxdiag_run"
_PREFIXES = (f"{HEADER}.npy", "draws/", "stats/", "rest/", "leaves/")  # of all members
_OF_BAD_ARCHIVES = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError)

Members = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Stored:
    """A leaf of the buffer, which is stored as its draws and the rest."""

    name: str
    array: Any


class Unloadable(ValueError):
    """A file holds no run that this version can use."""

    def __init__(self, path: str, cause: str = "") -> None:
        super().__init__(printable(f"{path}: {cause}") if cause else path)
        self.cause = cause


def members_of(run: Any, call: dict[str, Any] | None = None) -> Members:
    """The arrays of the file. `call` is what a checkpoint knows of the call that wrote it."""
    members: Members = {}
    header: dict[str, Any] = {"version": VERSION, "call": call, "draws": None}

    def put(name: str, array: np.ndarray) -> str:
        name = printable(name).replace("\\", "_").replace("../", "__/")
        while name in members:
            name += "_"
        is_portable = array.dtype.type.__module__ == "numpy"  # as bfloat16 is not
        members[name] = array if is_portable else array.astype(np.float32)
        return name

    def store(leaf: Any) -> dict[str, Any]:
        name, leaf = (leaf.name, leaf.array) if isinstance(leaf, _Stored) else (None, leaf)
        array = to_host(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        entry: dict[str, Any] = {"dtype": array.dtype.name, "shape": array.shape}
        if is_key(leaf):
            entry["key"] = str(jax.random.key_impl(leaf))
        elif getattr(leaf, "weak_type", False):
            entry["weak"] = True
        if sharding := placing.encode(leaf):
            entry["sharding"] = sharding
        if name is None:
            return entry | {"members": [put(f"leaves/{len(members)}", array)]}
        draws, rest = np.split(array, [int(run.num_draws)], axis=1)
        in_use = np.flatnonzero(rest.any(axis=(0, *range(2, rest.ndim))))
        rest = rest[:, : in_use.max(initial=-1) + 1]
        header["draws"].append([name, put(f"draws/{name}", draws)])
        return entry | {"members": [header["draws"][-1][1], put(f"rest/{name}", rest)]}

    with without_guards():
        tree = replace(run, notes=replace(run.notes, model=None))
        if not np.ndim(run.converged):
            header |= {
                "draws": [],
                "stats": [[k, put(f"stats/{k}", to_host(x))] for k, x in run.stats.items()],
                **run._objections(),
                "max_tree_depth": run.notes.max_tree_depth,
            }
            leaves, layout = jax.tree.flatten(run.buffer)
            named = map(_Stored, Labels(run.buffer, 2).stems, leaves)
            tree = replace(tree, buffer=jax.tree.unflatten(layout, named))
        header["run"] = structure.encode(tree, store)
    return {HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8), **members}


def write(path: str, members: Members) -> None:
    """`overwrite`, unless a run in progress has its checkpoint there."""
    with locked(path, is_shared=True):  # all hosts of a sharded run may save it to one disk
        overwrite(path, members)


def overwrite(path: str, members: Members) -> None:
    """Whenever this is stopped, even by a loss of power, `path` is the old file or the new one."""
    with _beside(path) as (draft, whole):
        earlier = os.stat(whole) if os.path.exists(whole) else None
        if earlier and earlier.st_size and not _holds_only_a_run(whole):
            cause = "This file is no saved run, so it is left as it is. Choose another path"
            raise FileExistsError(errno.EEXIST, cause)
        mode = stat.S_IMODE(earlier.st_mode) if earlier else 0o666
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            if earlier:
                _copy_access(whole, draft)
            np.savez(file, **members)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, whole)
        _sync_folder(os.path.dirname(whole))


def require_writable(path: str) -> None:
    with _beside(path) as (draft, _):
        open(draft, "xb").close()


def remove_leftovers(path: str) -> None:
    """Those of a process that was killed while it wrote."""
    folder, name = os.path.split(os.path.realpath(path))
    with suppress(OSError):
        for other in os.listdir(folder):
            if re.fullmatch(rf"{re.escape(name)}\.[0-9a-f]{{8}}\.partial", other):
                os.remove(os.path.join(folder, other))


@contextmanager
def _beside(path: str) -> Iterator[tuple[str, str]]:
    """A new name, which is free again afterwards, beside the file that `path` leads to."""
    whole = os.path.realpath(path)
    if os.path.exists(whole) and not os.path.isfile(whole):
        raise OSError(errno.EISDIR if os.path.isdir(whole) else errno.EINVAL, "Not a file", path)
    if os.path.exists(whole) and not os.access(whole, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
    draft = f"{whole}.{secrets.token_hex(4)}.partial"
    try:
        yield draft, whole
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), path) from None
    finally:
        with suppress(OSError):
            os.remove(draft)


def _holds_only_a_run(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except _OF_BAD_ARCHIVES:
        return False
    return _PREFIXES[0] in names and all(name.startswith(_PREFIXES) for name in names)


def _copy_access(source: str, target: str) -> None:
    """The group, the mode and any access list, as far as the user and the disk allow."""
    with suppress(OSError, AttributeError):  # Windows has no groups
        os.chown(target, -1, os.stat(source).st_gid)
    with suppress(OSError):
        shutil.copystat(source, target)


def _sync_folder(folder: str) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # Windows and some network disks cannot sync one
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.EOPNOTSUPP):
            raise


class RunFile:
    """An open file whose checksums are right and whose version is known."""

    def __init__(self, path: str, arrays: Any) -> None:
        if HEADER not in arrays:
            raise Unloadable(path, "it holds no saved run. For plain draws, use jaxdiag.read.")
        self._path, self.arrays = path, arrays
        try:
            self.header = json.loads(arrays[HEADER].tobytes())
        except (json.JSONDecodeError, UnicodeDecodeError) as error:
            raise _damaged(path, "its header is no JSON") from error
        if (version := self.header["version"]) > VERSION:
            raise Unloadable(
                path,
                f"a newer jaxdiag wrote it, in version {version} of the format, and this one reads "
                f"up to version {VERSION}. Upgrade jaxdiag.",
            )

    def run(self, is_sharded: bool = False) -> Any:
        """With `is_sharded`, its arrays lie as when they were saved, if the devices are there."""

        def fetch(entry: dict[str, Any]) -> Any:
            leaf = self._leaf(entry)
            return placing.restored(leaf, entry.get("sharding")) if is_sharded else leaf

        with without_guards():
            return structure.decode(self.header["run"], fetch)

    def _leaf(self, entry: dict[str, Any]) -> Any:
        if missing := [name for name in entry["members"] if name not in self.arrays]:
            raise _damaged(self._path, f"it lacks {missing[0]}")
        array, *rest = (self.arrays[name] for name in entry["members"])
        if rest:
            unused = entry["shape"][1] - array.shape[1] - rest[0].shape[1]
            zeros = np.zeros((len(array), unused, *array.shape[2:]), array.dtype)
            array = np.concatenate([array, *rest, zeros], axis=1)
        if list(array.shape) != entry["shape"]:
            raise _damaged(self._path, f"{entry['members'][0]} has the wrong shape")
        array = array.astype(jnp.dtype(entry["dtype"]), copy=False)
        if "key" in entry:
            return jax.random.wrap_key_data(array, impl=entry["key"])
        if entry.get("weak") and not array.ndim:
            return jax.device_put(array.item())
        if entry.get("weak"):  # as an array that is filled with a Python number is
            return jnp.full(array.shape, array.dtype.type(0).item()).at[...].set(array)
        return as_jax(array)


@contextmanager
def opened(path: str, content: BinaryIO | None = None) -> Iterator[RunFile]:
    """The file, or its `content`. A failure of the machine, such as no memory, is passed on."""
    with content or open(path, "rb") as file:
        _require_whole(path, file)
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                yield RunFile(path, arrays)
        except Unloadable:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise Unloadable(
                path,
                f"its checksums are right, but no run could be made of it ({quoted(repr(error))}). "
                "Keep it, and load it with the libraries and classes that wrote it. numpy.load "
                "gives its draws, under draws/.",
            ) from error


def _require_whole(path: str, file: BinaryIO) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                is_encrypted = member.flag_bits & 1
                is_known = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                if is_encrypted or not is_known or not 0 <= member.header_offset < 2**53:
                    raise zipfile.BadZipFile(f"unreadable entry for {member.filename}")
            if (name := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {name}")
    except _OF_BAD_ARCHIVES as error:
        raise _damaged(path, str(error) or "it ends early") from error


def _damaged(path: str, sign: str) -> Unloadable:
    return Unloadable(
        path,
        f"it is damaged, or is no saved run ({quoted(sign)}). It is left as it is. Restore a copy, "
        "or sample again with another path.",
    )
