"""Lift a diagnostic of one run to a batch of runs."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from operator import itemgetter
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._draws.holders import batch_shape_of
from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._util.named import with_names
from jaxdiag._util.trees import PyTree, holds_tracers, is_key, to_host

P = ParamSpec("P")
T = TypeVar("T")

_PER_DRAW = ("scores", "divergent", "log_weights")  # arguments that belong to each run's draws


def for_each_run(diagnostic: Callable[P, T]) -> Callable[P, T]:
    """`diagnostic`, which then also takes a batch of runs first, and adds the batch's axes.

    Arguments with a value for each draw need those axes too, and `num_draws` may have them.
    """
    signature = inspect.signature(diagnostic)
    first = next(iter(signature.parameters))

    @wraps(diagnostic)
    def lifted(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (shape := batch_shape_of(args[0] if args else kwargs.get(first))):
            return diagnostic(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        own = {first: given[first]} | _of_each_run(given, shape)

        def of_one(own: dict[str, Any]) -> T:
            return diagnostic(**given | own)  # type: ignore[call-arg]

        if not holds_tracers(list(given.values())):
            return _in_turn(of_one, own, first, shape)
        mapped: Any = of_one
        for _ in shape:
            mapped = jax.vmap(mapped)
        return mapped(own)

    return lifted


def _of_each_run(given: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    own = {name: given[name] for name in _PER_DRAW if given.get(name) is not None}
    for name, tree in own.items():
        for leaf in jax.tree.leaves(tree):
            if np.shape(leaf)[: len(shape)] != shape or np.ndim(leaf) < len(shape) + 2:
                raise ValueError(
                    f"{name} has an array of shape {np.shape(leaf)}, but the runs are a batch of "
                    f"shape {shape}. Give it those axes and then (chain, draw), as runs.buffer has."
                )
    lengths = given.get("num_draws")
    lengths = jnp.asarray(lengths) if holds_tracers(lengths) else np.asarray(lengths)
    return own | ({"num_draws": lengths} if lengths.shape[: len(shape)] == shape else {})


def _in_turn(
    of_one: Callable[[dict[str, Any]], T], own: dict[str, Any], first: str, shape: tuple[int, ...]
) -> T:
    """On NumPy, where each run costs only its own length and nothing is compiled."""
    if 0 in shape:
        raise ValueError(f"This batch has the shape {shape}, with no runs. Pass at least one.")
    with without_guards():
        with jax.core.eval_context():
            fetched = jax.tree.map(_fetched, own)
        each = [jax.tree.map(itemgetter(index), fetched) for index in np.ndindex(shape)]
        with jax.disable_jit():
            results: list[Any] = list(map(of_one, each))
        if hasattr(results[0], "_alike"):
            results = results[0]._alike(results, [x[first] for x in each])
        stacked = jax.tree.map(partial(_stacked, shape), *results)
        names = [getattr(x, "names", None) for x in jax.tree.leaves(results[0])]
        leaves, treedef = jax.tree.flatten(as_jax(stacked, own))
        return jax.tree.unflatten(treedef, map(with_names, leaves, names))


def _fetched(leaf: Any) -> np.ndarray:
    """No diagnostic uses a state's keys, and to index them would compile."""
    return to_host(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _stacked(shape: tuple[int, ...], *leaves: Any) -> PyTree:
    lib: Any = jnp if holds_tracers(leaves) else np
    return lib.stack(list(map(lib.asarray, leaves))).reshape(*shape, *np.shape(leaves[0]))
