"""A model's arguments, parted into data to trace and settings to compile in."""

import hashlib
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._util.traced import digest, hashed, on_device
from jaxdiag._util.trees import holds_tracers, is_key, to_host
from jaxdiag._util.words import quoted

T = TypeVar("T")


@dataclass(frozen=True)
class Arguments:
    """The structure of `(args, kwargs)` and the leaves that are not traced."""

    treedef: Any
    settings: tuple[tuple[type, Any] | None, ...]

    @classmethod
    def of(
        cls, args: Sequence[Any], kwargs: Mapping[str, Any], *, trace_arrays: bool
    ) -> tuple["Arguments", list[Any]]:
        """The static part, and the arrays that `restore` needs."""

        def is_data(leaf: Any) -> bool:
            is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
            is_array = is_numeric or isinstance(leaf, jax.Array)
            return isinstance(leaf, jax.core.Tracer) or (is_array and trace_arrays)

        leaves, treedef = jax.tree.flatten(_in_order((tuple(args), dict(kwargs))))
        # With their types, because 1, 1.0 and True are equal.
        settings = tuple(None if is_data(x) else (type(x), x) for x in leaves)
        return cls(treedef, settings), list(filter(is_data, leaves))

    def restore(self, data: list[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        arrays = iter(data)
        leaves = (next(arrays) if own is None else own[1] for own in self.settings)
        args, kwargs = self.treedef.unflatten(leaves)
        return args, dict(kwargs)


class ModelData(list[Any]):
    """The arrays among a model's arguments, which are the `params` of its run.

    Attributes:
        contents: for each leaf of the arguments its name, and its index here or else its digest.
    """

    def __init__(
        self, arrays: Iterable[Any] = (), contents: tuple[tuple[str, int | str], ...] = ()
    ) -> None:
        super().__init__(arrays)
        self.contents = contents

    @classmethod
    def of(
        cls, model: Any, args: Sequence[Any], kwargs: Mapping[str, Any], arrays: list[Any]
    ) -> "ModelData":
        """`arrays` are the leaves of `args` and `kwargs` that are traced."""
        contents = []
        for name, value in _by_name(model, args, kwargs).items():
            for path, leaf in jax.tree.leaves_with_path(value, is_leaf=lambda x: x is None):
                index = next((i for i, array in enumerate(arrays) if array is leaf), None)
                place = _digest(leaf) if index is None else index
                contents.append((name + jax.tree_util.keystr(path), place))
        return cls(arrays, tuple(contents))

    def by_name(self) -> dict[str, Any]:
        return {name: x if isinstance(x, str) else self[x] for name, x in self.contents}

    def inputs(self) -> dict[str, str]:
        """For a checkpoint to tell this call from another."""
        values = self.by_name().items()
        return {f"argument:{name}": x if isinstance(x, str) else digest(x) for name, x in values}


jax.tree_util.register_pytree_with_keys(
    ModelData,
    lambda data: ([(jax.tree_util.SequenceKey(i), x) for i, x in enumerate(data)], data.contents),
    lambda contents, arrays: ModelData(arrays, contents),
)


def with_data(
    action: Callable[[Arguments, ModelData], T],
    function: Any,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    cast: Callable[[Any], Any],
) -> T:
    """Call `action` with the arrays among the arguments as data, or else with none."""

    def attempt(trace_arrays: bool) -> T:
        arguments, arrays = Arguments.of(args, kwargs, trace_arrays=trace_arrays)
        contents = ModelData.of(function, args, kwargs, arrays).contents
        with jax.core.eval_context():
            copies = list(map(on_device, cast(arrays)))
        return action(arguments, ModelData(copies, contents))

    try:
        return attempt(trace_arrays=True)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        pass  # the function needs the values of its data, as in len(np.unique(group))
    return attempt(trace_arrays=False)


def has_same_data(earlier: list[Any], data: ModelData) -> Any:
    """A flag, for under `jit`. Otherwise it is True, or an error names the argument."""
    if holds_tracers((earlier, data)):
        if len(earlier) != len(data):
            return True  # traced in one call and compiled into the other, so there is no telling
        pairs = zip(earlier, data, strict=True)
        return jnp.array([jnp.array_equal(x, y, equal_nan=True) for x, y in pairs]).all()
    now = before = data.by_name()
    if isinstance(earlier, ModelData):
        before = earlier.by_name()
    elif earlier:  # a plain list has no names, so its arrays go by their order
        is_alike = len(earlier) == len(data)
        before = ModelData(earlier, data.contents).by_name() if is_alike else {}
    for name in before | now:
        if name not in before or name not in now or not _is_same(before[name], now[name]):
            fault = "has changed" if name in now else "is missing"
            raise ValueError(
                f"The model's argument {quoted(name)} {fault}. The draws so far are of another "
                "posterior: pass what the run being continued was given, or leave out resume."
            )
    return True


def _is_same(before: Any, now: Any) -> bool:
    first, second = (x if isinstance(x, str) else _digest(x) for x in (before, now))
    is_text = isinstance(before, str) or isinstance(now, str)
    return first == second or (not is_text and np.array_equal(to_host(before), to_host(now)))


def _in_order(tree: Any) -> Any:
    """JAX sorts the keys of a plain dict, but a model may depend on their order."""

    def keep_order(node: Any) -> Any:
        if type(node) is not dict:
            return node
        return OrderedDict((name, _in_order(value)) for name, value in node.items())

    return jax.tree.map(keep_order, tree, is_leaf=lambda node: type(node) is dict)


def _by_name(model: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    try:
        bound = inspect.signature(model).bind_partial(*args, **kwargs)
    except (TypeError, ValueError):  # there is no model, or calling it will explain
        return {"args": tuple(args), **kwargs}
    bound.apply_defaults()
    return bound.arguments


def _digest(value: Any) -> str:
    """The same in every process for equal data. Of any other object it tells only the type."""
    if value is None or isinstance(value, str):
        return hashed(repr(value))
    if not hasattr(value, "__array__") and not isinstance(value, int | float | complex):
        return hashed(type(value).__name__)
    array = to_host(jax.random.key_data(value) if is_key(value) else value)
    if array.dtype.kind in "biufc":
        # As the model sees it: a run's own copy has been rounded on its way through JAX.
        content = array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) + 0j
    else:
        content = array.astype(str)
    return hashed(array.shape, hashlib.sha256(content.tobytes()).hexdigest()[:16])
