"""Flatten arrays with named dimensions, naming components alike for ArviZ objects and files."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdiag._util.words import listed, quoted
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading

_DEPTH_LIMIT_ATTRIBUTES = ("max_tree_depth", "max_treedepth", "max_depth")


@dataclass(frozen=True)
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
    for array in (*variables, *stats):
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
    names, values = _flatten(variables, shape)
    stat_names, stat_values = _flatten(stats, shape)
    return Reading(
        source,
        names,
        values,
        stats={name: stat_values[:, :, index] for index, name in enumerate(stat_names)},
        remarks=remarks,
        max_tree_depth=_depth_limit(attributes),
    )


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


def _depth_limit(attributes: Mapping[str, Any]) -> int | None:
    for name in _DEPTH_LIMIT_ATTRIBUTES:
        # Writers store text or numbers, alone or once per chain.
        limits = [as_text(limit) for limit in np.ravel(attributes.get(name, ()))]
        if limits and all(limit.isdecimal() for limit in limits):
            return min(map(int, limits))
    return None
