"""What a run remembers of its model's arguments, so that it continues on the same posterior."""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._util.traced import digest, on_device
from jaxdiag._util.trees import holds_tracers, to_host
from jaxdiag._util.words import listed, plural, quoted
from jaxdiag.samplers._numpyro_arguments import Arguments

T = TypeVar("T")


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

    @property
    def bare(self) -> "ModelData":
        """For compiled programs, which other `contents` would compile anew."""
        return ModelData(self)

    def by_name(self) -> dict[str, Any]:
        return {name: x if isinstance(x, str) else self[x] for name, x in self.contents}

    def facts(self) -> dict[str, str]:
        """For a checkpoint to tell this call from another."""
        return {f"the model's argument {quoted(k)}": digest(x) for k, x in self.by_name().items()}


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
    """True, or a traced flag. It raises an error that names the argument if it can tell.

    The first release kept a plain list.
    """
    if not isinstance(earlier, ModelData):
        if len(earlier) not in (0, len(data)):
            _refuse(
                f"The run being continued had {plural(len(earlier), 'array')} for its model, but "
                f"there are {len(data)} in {listed(list(data.by_name())) or 'this call'}."
            )
        earlier = ModelData(earlier or data, data.contents)
    before, now, are_same = earlier.by_name(), data.by_name(), True
    for name in before | now:
        is_same = name in before and name in now and _is_same(before[name], now[name])
        if is_same is False:
            fault = "is missing" if name not in now else "has changed"
            _refuse(f"The model's argument {quoted(name)} {fault}.")
        are_same &= is_same
    return are_same


def _refuse(complaint: str) -> NoReturn:
    raise ValueError(
        f"{complaint} The draws so far are of another posterior: pass what the run being "
        "continued was given, or leave out resume."
    )


def _is_same(before: Any, now: Any) -> Any:
    if not holds_tracers((before, now)):
        first, second = (x if isinstance(x, str) else _digest(x) for x in (before, now))
        is_text = isinstance(before, str) or isinstance(now, str)
        return first == second or (not is_text and np.array_equal(to_host(before), to_host(now)))
    if isinstance(before, str) or isinstance(now, str):
        return True  # traced in one call and compiled into the other, so there is no telling
    return jnp.shape(before) == jnp.shape(now) and jnp.array_equal(before, now, equal_nan=True)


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
        return repr(value)
    if not hasattr(value, "__array__") and not isinstance(value, int | float | complex):
        return type(value).__name__
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = to_host(value)
    if array.dtype.kind in "biufc":
        # As the model sees it: a run's own copy has been rounded on its way through JAX.
        content = array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) + 0j
    else:
        content = array.astype(str)
    return f"{array.shape} {hashlib.sha256(content.tobytes()).hexdigest()[:16]}"
