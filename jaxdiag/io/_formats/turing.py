"""Turing's chains as MCMCChainsStorage.jl writes them: a group of HDF5 datasets per section."""

import functools
import math
import posixpath
from typing import Any

from jaxdiag._util.words import listed
from jaxdiag.io._formats import hdf5
from jaxdiag.io._formats.labelled import LabelledArray, labelled_draws
from jaxdiag.io._formats.numpy import choose_chain_axis
from jaxdiag.io._messages import refusal
from jaxdiag.io._options import Options
from jaxdiag.io._reading import Reading


def is_turing(group: Any) -> bool:
    return hdf5.has_subgroup(group, "parameters")


def read_turing(source: str, group: Any, options: Options) -> Reading:
    sections = hdf5.members(source, group)[0]
    parameters = _datasets(source, sections.pop("parameters"))
    internals = _datasets(source, sections.pop("internals")) if "internals" in sections else {}
    shapes = [dataset.shape for dataset in parameters.values()]
    if not shapes or not all(shapes):
        raise refusal(source, "its group 'parameters' holds no draws. Give Turing's chains.")
    # Julia's (draw, chain) matrices are stored by column, so they arrive as (chain, draw).
    remarks = [f"{source}: set aside the sections {listed(list(sections))}."] if sections else []
    chain_axis = choose_chain_axis(source, shapes, options.chain_axis, remarks)

    def labelled(name: str, dataset: Any) -> LabelledArray:
        hdf5.reserve(source, dataset, dataset.shape, options.memory)
        shape = (1, *dataset.shape) if chain_axis is None else dataset.shape
        options.memory.reserve(source, names=math.prod(shape[2:]))
        leading = ["draw", "chain"] if chain_axis == 1 else ["chain", "draw"]
        sizes = dict(zip([*leading, *map(str, range(len(shape)))], shape, strict=False))
        return LabelledArray(
            name, sizes, dataset.dtype, functools.partial(_shaped, dataset, shape), lambda _: None
        )

    posterior, stats = ([*map(labelled, x, x.values())] for x in (parameters, internals))
    reading = labelled_draws(source, posterior, stats, {})
    reading.remarks[:0] = remarks
    return reading


def _datasets(source: str, section: Any) -> dict[str, Any]:
    """By name. A slash in a variable's name has made a subgroup."""
    return {
        posixpath.join(path, name): dataset
        for path, group in {"": section, **hdf5.all_groups(section)}.items()
        for name, dataset in hdf5.members(source, group)[1].items()
    }


def _shaped(dataset: Any, shape: tuple[int, ...]) -> Any:
    return dataset[()].reshape(shape)
