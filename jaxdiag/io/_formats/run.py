"""The file of `Run.save` and of a checkpoint."""

import math
from typing import Any

import jax
import numpy as np

from jaxdiag._draws.sampler_columns import with_tree_depth
from jaxdiag._storage import checkpoint, file, format, migrate
from jaxdiag._util.labels import Labels, flatten
from jaxdiag.io._formats.labelled import component_names
from jaxdiag.io._messages import refusal
from jaxdiag.io._options import Options
from jaxdiag.io._reading import Reading


def read_run(source: str, shapes: dict[str, tuple[int, ...]], options: Options) -> Reading:
    """`shapes` are those that the archive's members declare."""
    options.memory.check(source, sum(map(math.prod, shapes.values())))
    wanted = [x for name, x in shapes.items() if name.startswith(("draws/", "stats/"))]
    names = sum(math.prod(x[2:]) for x in wanted)
    options.memory.reserve(source, values=sum(map(math.prod, wanted)), names=names)
    try:
        with file.opened(source) as arrays:
            header = migrate.current_header(format.header_of(source, arrays))
            size = _num_values(header["tree"])
        options.memory.check(source, 4 * size)
        return _reading(source, checkpoint.read(source)[0], header)
    except file.Unloadable as error:
        raise refusal(source, error.cause) from error


def _reading(source: str, run: Any, header: dict[str, Any]) -> Reading:
    if "draws" not in header:
        cause = "it holds a calibration's ranks or a monitor's state, which has no draws."
        raise refusal(source, f"{cause} Use jaxdiag.load.")
    if header["draws"] is None:
        cause = "it holds a batch of runs. Save one of them, as with jaxdiag.load(path)[0].save."
        raise refusal(source, cause)
    if not run.num_draws:
        cause = "the run was stopped before its first draw, as in warm-up. Let it go on."
        raise refusal(source, cause)
    report, depth = run._sampler_report(), run.metadata.max_tree_depth
    stats = {name: np.asarray(x, np.float64) for name, x in run.stats.items()}
    shapes = zip(
        Labels(run.buffer, 2).stems, map(np.shape, jax.tree.leaves(run.buffer)), strict=True
    )
    draws = [
        np.asarray(x)[:, : int(run.num_draws)].astype(float) for x in jax.tree.leaves(run.buffer)
    ]
    return Reading(
        source,
        names=[
            x for name, shape in shapes for x in component_names(name, [*map(range, shape[2:])])
        ],
        chains=flatten(draws, 2),
        stats={**with_tree_depth(stats, depth)},
        max_tree_depth=depth,
        num_divergent=None if report.num_divergent is None else report.num_divergent.astype(int),
        faults=list(report.faults),
        is_from_run=True,
        num_superchains=run.num_superchains,
    )


def _num_values(node: Any) -> int:
    """The header can declare a buffer of any size."""
    if node is None or "leaf" in node:
        return 0 if node is None else math.prod(node["leaf"]["shape"])
    return sum(map(_num_values, node["children"]))
