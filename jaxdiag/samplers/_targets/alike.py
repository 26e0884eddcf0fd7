"""Targets that differ only in their data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxdiag._util.traced import on_device
from jaxdiag._util.trees import is_key, is_real
from jaxdiag._util.words import quoted
from jaxdiag.samplers._targets.arguments import Arguments, ModelData
from jaxdiag.samplers._targets.density import LogDensity, parts_of

T = TypeVar("T")


class DataSets(NamedTuple):
    """Those of all fits.

    Attributes:
        first: that of the first fit, which has the names.
        stacked: by their index in it, the arrays that differ, with the fits first.
    """

    first: ModelData
    stacked: dict[int, np.ndarray]

    def at(self, index: int) -> ModelData:
        arrays = (
            self.stacked[k][index] if k in self.stacked else x for k, x in enumerate(self.first)
        )
        return ModelData(arrays, self.first.contents)


class Alike:
    """Raises unless the targets have one function, and arguments of one structure."""

    def __init__(self, targets: Any) -> None:
        if not isinstance(targets, Sequence) or not targets:
            raise TypeError(
                f"targets is {'empty' if targets in ([], ()) else f'a {type(targets).__name__}'}. "
                "Pass a list with a target for each fit, or use sample for one."
            )
        parts = list(map(parts_of, targets))
        self.kind, self._function = parts[0][:2]
        each = [Arguments.of(*x[2:], trace_arrays=False)[0] for x in parts]
        self._treedef = each[0].treedef
        for index, ((kind, function, *_), own) in enumerate(zip(parts, each, strict=True)):
            if kind is not self.kind or function != self._function:
                raise ValueError(
                    f"Target {index} has another function than target 0, and one program serves "
                    "all. Pass the data as arguments: numpyro_model(model, y), Partial(logdensity, "
                    "y), or pm.Data in a PyMC model."
                )
            if own.treedef != self._treedef:
                raise ValueError(
                    f"Target {index} has other arguments than target 0, or lists of other lengths. "
                    "Give all the same ones, in the same way."
                )
        self._columns = list(zip(*([x[1] for x in own.settings] for own in each), strict=True))  # type: ignore[index]

    def apply(self, action: Callable[[LogDensity, DataSets], T]) -> T:
        """Call `action` with all arrays and floats as data, or else with only those that differ."""
        try:
            return action(*self._parted(True))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            pass  # the function needs the values of some, as in len(np.unique(group))
        try:
            return action(*self._parted(False))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                "The target needs the value of an argument that differs between the fits, as for "
                "a shape or an if. Use jnp.where, or call sample for each fit."
            ) from error

    def _parted(self, traces_shared: bool) -> tuple[LogDensity, DataSets]:
        settings, columns = list[Any](), list[Any]()
        for column in self._columns:
            first, is_shared = column[0], _is_shared(column)
            is_numbers = isinstance(first, np.ndarray | jax.Array | float) and _is_numeric(first)
            is_data = not is_shared or (traces_shared and is_numbers)
            settings.append(None if is_data else (type(first), first))
            columns += [column[:1] if is_shared else column] * is_data
        arguments = Arguments(self._treedef, tuple(settings))
        places = [np.empty(0) for _ in columns]
        contents = ModelData.of(self._function, *arguments.restore(places), places).contents
        names = {index: name for name, index in contents}
        stacked = {k: _stacked(names[k], x) for k, x in enumerate(columns) if len(x) > 1}
        first = (on_device(stacked[k][0] if k in stacked else x[0]) for k, x in enumerate(columns))
        return self.kind(self._function, arguments), DataSets(ModelData(first, contents), stacked)


def _is_shared(column: Sequence[Any]) -> bool:
    first = column[0]
    return all(x is first or (not is_key(x) and np.array_equal(x, first)) for x in column)


def _is_numeric(value: Any) -> bool:
    return not is_key(value) and is_real(np.asarray(value).dtype)


def _stacked(name: str, column: Sequence[Any]) -> np.ndarray:
    for index, value in enumerate(column):
        if not _is_numeric(value):
            raise ValueError(
                f"The argument {quoted(name)} differs between the targets, and in target {index} "
                f"it is a {type(value).__name__}. Only numbers and their arrays may differ."
            )
        if np.shape(value) != np.shape(column[0]):
            raise ValueError(
                f"The argument {quoted(name)} has the shape {np.shape(value)} in target {index}, "
                f"but {np.shape(column[0])} in target 0. Pad the data to one shape and mask the "
                "padding, or make a batch of each shape."
            )
    stacked = np.stack(list(map(np.asarray, column)))
    return stacked.astype(jax.dtypes.canonicalize_dtype(stacked.dtype))
