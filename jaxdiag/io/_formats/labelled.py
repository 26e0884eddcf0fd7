"""Flatten arrays with named dimensions, naming components alike for ArviZ objects and files."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdiag._draws.sampler_columns import marks_divergences
from jaxdiag._util.words import listed, quoted
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading

_RUN_ATTRIBUTES = ("stop", "num_steps", "thin")  # `Run.to_arviz` writes them all
_DEPTH_LIMIT_ATTRIBUTES = ("max_tree_depth", "max_treedepth", "max_depth", "maxdepth")
ATTRIBUTES = (
    *_DEPTH_LIMIT_ATTRIBUTES,
    *_RUN_ATTRIBUTES,
    "num_divergent",
    "faults",
    "num_superchains",
)


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """An array that is loaded only once it is known to be wanted."""

    name: str
    sizes: dict[str, int]  # by dimension, in the order of the axes
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    coordinates: Callable[[str], np.ndarray | None]


def component_names(name: str, labels: Sequence[Sequence[object]]) -> list[str]:
    """`name[a,b]` for each combination of labels, with the last running fastest."""
    if not labels:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*labels)]


def labelled_draws(
    source: str,
    posterior: Sequence[LabelledArray],
    sample_stats: Sequence[LabelledArray],
    attributes: Mapping[str, Any],
) -> Reading:
    variables = [array for array in posterior if _holds_draws(array)]
    if not variables:
        raise refusal(
            source,
            "no numeric variable has the dimensions chain and draw. "
            "Rename or unstack the dimensions.",
        )
    stats = [array for array in sample_stats if _holds_draws(array)]
    shape = _chains_and_draws(variables[0])
    if 0 in shape:
        raise refusal(source, "it holds no draws. Check that the sampler finished.")
    # To set divergences aside would be to lose them.
    for array in (*variables, *(array for array in stats if marks_divergences(array.name))):
        if _chains_and_draws(array) != shape:
            raise refusal(
                source,
                f"{quoted(array.name)} has {_chains_and_draws(array)} chains and draws, but "
                f"{quoted(variables[0].name)} has {shape}. Select the same draws in every group.",
            )
    remarks = []
    if unused := [array.name for array in posterior if not _holds_draws(array)]:
        remarks.append(
            f"{source}: set aside {listed(unused)}, for lack of real numbers by chain and draw."
        )
    if misfits := [array.name for array in stats if _chains_and_draws(array) != shape]:
        remarks.append(
            f"{source}: set aside {listed(misfits)} of sample_stats, for having other chains or "
            "draws than the posterior."
        )
    stats = [array for array in stats if array.name not in misfits]
    # A merged Dataset has the flags among its variables.
    stats += [array for array in variables if marks_divergences(array.name) and not sample_stats]
    variables = [array for array in variables if array not in stats]
    names, values = _flatten(variables, shape)
    stat_names, stat_values = _flatten(stats, shape)
    reading = Reading(
        source,
        names,
        values,
        stats={name: stat_values[:, :, index] for index, name in enumerate(stat_names)},
        remarks=remarks,
        max_tree_depth=_depth_limit(attributes),
        num_divergent=_stated_divergences(source, attributes, shape[0], remarks),
    )
    if all(name in attributes for name in _RUN_ATTRIBUTES):
        reading.is_from_run = True
        reading.num_superchains = _superchains(attributes, shape[0])
        stated = np.ravel(attributes.get("faults", ()))
        reading.faults = [fault for text in stated for fault in as_text(text).splitlines()]
    # Only floating-point arrays can be padded with NaN.
    widths = [math.prod(array.sizes.values()) // math.prod(shape) for array in variables]
    is_float = np.array([array.dtype.kind not in "biu" for array in variables], bool)
    reading.drop_padding(is_float.repeat(widths))
    return reading


def _holds_draws(array: LabelledArray) -> bool:
    is_numeric = array.dtype.kind in "biuf" or array.dtype.name == "bfloat16"
    return is_numeric and {"chain", "draw"} <= array.sizes.keys()


def _chains_and_draws(array: LabelledArray) -> tuple[int, int]:
    return array.sizes["chain"], array.sizes["draw"]


def _flatten(
    arrays: Sequence[LabelledArray], shape: tuple[int, int]
) -> tuple[list[str], np.ndarray]:
    names: list[str] = []
    width = sum(math.prod(array.sizes.values()) for array in arrays) // math.prod(shape)
    values = np.empty((*shape, width))
    for array in arrays:
        if 0 in array.sizes.values():
            continue
        dimensions = list(array.sizes)
        labels = [_labels(array, name) for name in dimensions if name not in ("chain", "draw")]
        start = len(names)
        names += component_names(array.name, labels)
        ordered = np.moveaxis(
            array.load(), [dimensions.index("chain"), dimensions.index("draw")], [0, 1]
        )
        values[:, :, start : len(names)] = ordered.reshape(*shape, -1)
    return names, values


def _labels(array: LabelledArray, dimension: str) -> Sequence[object]:
    """The coordinates along a dimension, or positions if those do not tell components apart."""
    positions = range(array.sizes[dimension])
    coordinates = array.coordinates(dimension)
    if coordinates is None or coordinates.shape != (len(positions),):
        return positions
    if coordinates.dtype.kind == "M":
        coordinates = np.datetime_as_string(coordinates, unit="auto")
    labels = [as_text(label) for label in coordinates]
    return labels if len(set(labels)) == len(labels) else positions


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stated_divergences(
    source: str, attributes: Mapping[str, Any], num_chains: int, remarks: list[str]
) -> np.ndarray | None:
    """The totals that `Run.to_arviz` records."""
    counts = np.ravel(attributes.get("num_divergent", ()))
    if not counts.size or counts.dtype.kind not in "iuf":
        return None
    counts = np.nan_to_num(counts).clip(0, 2**31 - 1).astype(int)
    if len(counts) == num_chains:
        return counts
    if counts.any():
        remarks.append(
            f"{source}: its attribute num_divergent is not for these chains. Counted all "
            f"{counts.sum():,} divergences in the first. Delete it if it no longer holds."
        )
    return np.pad([counts.sum()], (0, num_chains - 1))


def _superchains(attributes: Mapping[str, Any], num_chains: int) -> int | None:
    """None also if so few chains were selected that they are to be judged as any others."""
    stated = "".join(map(as_text, np.ravel(attributes.get("num_superchains", ()))))
    count = int(stated) if stated.isdecimal() else 0
    return count if 2 <= count < num_chains and num_chains % count == 0 else None


def _depth_limit(attributes: Mapping[str, Any]) -> int | None:
    for name in _DEPTH_LIMIT_ATTRIBUTES:
        # Writers store text or numbers, alone or once per chain.
        limits = [as_text(limit) for limit in np.ravel(attributes.get(name, ()))]
        if limits and all(limit.isdecimal() for limit in limits):
            return min(map(int, limits))
    return None
