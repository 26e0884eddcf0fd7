"""What a run remembers of its model's arguments, so that it continues on the same posterior."""

import hashlib
import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._sampling.identity import digest
from jaxdiag._sampling.resume import require_same_target
from jaxdiag._sampling.run import Run
from jaxdiag._util.trees import holds_tracers, to_host
from jaxdiag._util.words import listed, plural, quoted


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

    def facts(self) -> dict[str, str]:
        """For a checkpoint to tell this call from another."""
        return {f"the model's argument {quoted(k)}": digest(x) for k, x in self.by_name().items()}


jax.tree_util.register_pytree_with_keys(
    ModelData,
    lambda data: ([(jax.tree_util.SequenceKey(i), x) for i, x in enumerate(data)], data.contents),
    lambda contents, arrays: ModelData(arrays, contents),
)


def require_same_data(run: Run, data: ModelData) -> Run:
    """`run`, if it was made with `data`. Its `params` are a plain list in the first release."""
    earlier = run.params
    if not isinstance(earlier, ModelData):
        if len(earlier) not in (0, len(data)):
            complaint = (
                f"The run being continued had {plural(len(earlier), 'array')} for its model, but "
                f"there are {len(data)} in {listed(list(data.by_name())) or 'this call'}."
            )
            return require_same_target(run, False, complaint)
        earlier = ModelData(earlier or data, data.contents)
    before, now = earlier.by_name(), data.by_name()
    for name in before | now:
        is_same = name in before and name in now and _is_same(before[name], now[name])
        fault = "is missing" if name not in now else "has changed"
        run = require_same_target(run, is_same, f"The model's argument {quoted(name)} {fault}.")
        if isinstance(is_same, jax.core.Tracer):  # from NaN a trajectory might never end
            warmup_left = jnp.where(is_same, run.state.warmup_left, -1)
            run = replace(run, state=run.state._replace(warmup_left=warmup_left))
    return run


def _is_same(before: Any, now: Any) -> Any:
    if not holds_tracers((before, now)):
        first, second = (x if isinstance(x, str) else _digest(x) for x in (before, now))
        return first == second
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
