"""Format 2: a JSON header, and named arrays. It holds no class, no module and no sentence."""

import json
import os
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._storage import file, placing, tree
from jaxdiag._storage.file import HEADER, Members, Unloadable, damaged
from jaxdiag._storage.lock import locked
from jaxdiag._util.labels import Labels
from jaxdiag._util.trees import is_key, to_host
from jaxdiag._util.words import printable

VERSION = 2


def save(path: str | os.PathLike[str], members: Members) -> None:
    """Write them, unless a run in progress has its checkpoint there."""
    with locked(os.fsdecode(path), is_shared=True):  # all hosts may save a sharded run to one disk
        file.overwrite(os.fsdecode(path), members)


def members_of_monitor(state: Any) -> Members:
    return _Archive().with_header(state, "monitor")


def members_of_ranks(ranks: dict[str, Any], inputs: dict[str, Any] | None) -> Members:
    """Those that a calibration has found so far."""
    return _Archive().with_header(ranks, "calibration", inputs=inputs)


def members_of_run(run: Any, inputs: dict[str, Any] | None = None) -> Members:
    """`inputs` are what a checkpoint knows of the call that wrote it."""
    archive, run = _Archive(), replace(run, metadata=replace(run.metadata, model=None))
    if np.ndim(run.converged):
        return archive.with_header(run, "run", inputs=inputs, draws=None)
    with without_guards():
        stats = [[name, archive.put(f"stats/{name}", x)] for name, x in run.stats.items()]
        draws = []
        for name, leaf in zip(
            Labels(run.buffer, 2).stems, jax.tree.leaves(run.buffer), strict=True
        ):
            # The buffer is stored as its draws, and as the rest without its unused end.
            kept, rest = np.split(to_host(leaf), [int(run.num_draws)], axis=1)
            in_use = np.flatnonzero(rest.any(axis=(0, *range(2, rest.ndim))))
            parts = {"draws": kept, "rest": rest[:, : in_use.max(initial=-1) + 1]}
            archive.buffer.append([archive.put(f"{x}/{name}", part) for x, part in parts.items()])
            draws.append([name, archive.buffer[-1][0]])
    return archive.with_header(run, "run", inputs=inputs, draws=draws, stats=stats)


def header_of(path: str, arrays: Any) -> dict[str, Any]:
    """That of any version up to this one."""
    if HEADER not in arrays:
        raise Unloadable(path, "it holds no saved run. For plain draws, use jaxdiag.read.")
    try:
        header = json.loads(arrays[HEADER].tobytes())
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise damaged(path, "its header is no JSON") from error
    if (version := header["version"]) > VERSION:
        raise Unloadable(
            path,
            f"a newer jaxdiag wrote it, in version {version} of the format, and this one reads "
            f"up to version {VERSION}. Upgrade jaxdiag.",
        )
    return header


def contents(path: str, header: dict[str, Any], arrays: Any, is_sharded: bool = False) -> Any:
    """With `is_sharded`, its arrays lie as when they were saved, if the devices are there."""

    def fetch(entry: dict[str, Any]) -> Any:
        leaf = _leaf(path, entry, arrays)
        return placing.restored(leaf, entry.get("sharding")) if is_sharded else leaf

    with without_guards():
        return tree.decode(header["tree"], fetch)


class _Archive:
    """The members of a file, as they are collected.

    Attributes:
        buffer: for each leaf of a run's buffer that is in parts already, their names.
    """

    def __init__(self) -> None:
        self._members: Members = {}
        self.buffer: list[list[str]] = []

    def put(self, name: str, leaf: Any) -> str:
        name, array = printable(name).replace("\\", "_").replace("../", "__/"), to_host(leaf)
        while name in self._members:
            name += "_"
        is_portable = array.dtype.type.__module__ == "numpy"  # as bfloat16 is not
        self._members[name] = array if is_portable else array.astype(np.float32)
        return name

    def with_header(self, value: Any, folder: str, **fields: Any) -> Members:
        with without_guards():
            header = {
                "version": VERSION,
                **fields,
                "tree": tree.encode(value, self._add, (folder,)),
            }
        return {HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8), **self._members}

    def _add(self, path: tree.Path, leaf: Any) -> dict[str, Any]:
        array = jax.random.key_data(leaf) if is_key(leaf) else leaf
        array = array if hasattr(array, "dtype") else np.asarray(array)
        is_in_parts = path[1] == "buffer" and self.buffer
        members = self.buffer.pop(0) if is_in_parts else [self.put("/".join(path), array)]
        entry = {"members": members, "dtype": array.dtype.name, "shape": array.shape}
        more = {
            "key": is_key(leaf) and str(jax.random.key_impl(leaf)),
            "weak": getattr(leaf, "weak_type", False),
            "sharding": placing.encode(leaf),
        }
        return entry | {name: x for name, x in more.items() if x}


def _leaf(path: str, entry: dict[str, Any], arrays: Any) -> Any:
    if missing := [name for name in entry["members"] if name not in arrays]:
        raise damaged(path, f"it lacks {missing[0]}")
    array, *rest = (arrays[name] for name in entry["members"])
    if rest:
        unused = entry["shape"][1] - array.shape[1] - rest[0].shape[1]
        zeros = np.zeros((len(array), unused, *array.shape[2:]), array.dtype)
        array = np.concatenate([array, *rest, zeros], axis=1)
    if list(array.shape) != entry["shape"]:
        raise damaged(path, f"{entry['members'][0]} has the wrong shape")
    array = array.astype(jnp.dtype(entry["dtype"]), copy=False)
    if "key" in entry:
        return jax.random.wrap_key_data(array, impl=entry["key"])
    if entry.get("weak") and not array.ndim:
        return jax.device_put(array.item())
    if entry.get("weak"):  # as an array that is filled with a Python number is
        return jnp.full(array.shape, array.dtype.type(0).item()).at[...].set(array)
    return as_jax(array)
