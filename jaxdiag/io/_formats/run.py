"""The file of `Run.save` and of a checkpoint. Its draws are read without rebuilding the run."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdiag._sampling import storage
from jaxdiag.io._formats.labelled import component_names
from jaxdiag.io._messages import refusal
from jaxdiag.io._options import Options
from jaxdiag.io._reading import Reading

_DEPTH = "num_trajectory_expansions"  # BlackJAX's name


def read_run(source: str, shapes: dict[str, tuple[int, ...]], options: Options) -> Reading:
    """`shapes` are those that the archive's members declare."""
    options.memory.check(source, math.prod(shapes[storage.HEADER]))
    wanted = [x for name, x in shapes.items() if name.startswith(("draws/", "stats/"))]
    names = sum(math.prod(x[2:]) for x in wanted)
    options.memory.reserve(source, values=sum(map(math.prod, wanted)), names=names)
    try:
        with storage.opened(source) as file:
            return _reading(source, file, options)
    except storage.Unloadable as error:
        raise refusal(source, error.cause) from error


def _reading(source: str, file: storage.RunFile, options: Options) -> Reading:
    header = file.header
    if header["draws"] is None:
        cause = "it holds a batch of runs. Save one of them, as with jaxdiag.load(path)[0].save."
        raise storage.Unloadable(source, cause)
    draws = [(name, file.arrays[member]) for name, member in header["draws"]]
    if not draws[0][1].shape[1]:
        cause = "the run was stopped before its first draw, as in warm-up. Let it go on."
        raise storage.Unloadable(source, cause)
    stats = {name: file.arrays[member].astype(np.float64) for name, member in header["stats"]}
    if "energy" in stats and np.isnan(stats["energy"]).all():
        del stats["energy"]
    if _DEPTH in stats:
        stats.setdefault("tree_depth", stats.pop(_DEPTH))
    if header["max_tree_depth"] and "num_steps" in stats:  # all that NumPyro tells of the depth
        stats.setdefault("tree_depth", np.floor(np.log2(np.maximum(stats["num_steps"], 1))) + 1)
    columns = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for _, x in draws]
    if "faults" not in header:  # only the run itself knows what its health checks found
        options.memory.check(source, sum(map(math.prod, _shapes_in(header["run"]))))
        header = header | file.run()._objections()
    counts = header["num_divergent"]
    return Reading(
        source,
        names=[
            own for name, x in draws for own in component_names(name, [*map(range, x.shape[2:])])
        ],
        chains=np.concatenate(columns, axis=2, dtype=np.float64),
        stats={**stats},
        max_tree_depth=header["max_tree_depth"],
        num_divergent=None if counts is None else np.array(counts, int),
        faults=header["faults"],
        is_from_run=True,
    )


def _shapes_in(node: Any) -> Iterator[list[int]]:
    if node is not None and "leaf" in node:
        yield node["leaf"]["shape"]
    elif node is not None:
        yield from (shape for child in node["children"] for shape in _shapes_in(child))
