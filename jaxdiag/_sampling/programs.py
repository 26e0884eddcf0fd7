"""Compiled programs, shared by all calls that compute the same on arrays of the same shapes.

Each takes hundreds of the 65,530 memory maps that Linux gives a process, so few are kept.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

from jaxdiag._util.programs import signature
from jaxdiag._util.traced import Traced

MOST_PROGRAMS = 16


class Program:
    """`jax.jit` for a function whose first argument is a pytree of arrays and hashable settings.

    Users' functions must come in it as `Traced`, since their identity says nothing of their data.
    """

    def __init__(self, function: Callable[..., Any], **jit_options: Any) -> None:
        def new_jit(settings: _Settings, shapes: Hashable) -> Callable[..., Any]:
            def with_settings(arrays: list[Any], *operands: Any) -> Any:
                return function(settings.joined_with(arrays), *operands)

            with_settings.__name__ = function.__name__
            return jax.jit(with_settings, **jit_options)

        self._compiled_for = lru_cache(MOST_PROGRAMS)(new_jit)

    def __call__(self, first: Any, *operands: Any) -> Any:
        return self.bound(first, *operands)(*operands)

    def bound(self, first: Any, *like: Any) -> Callable[..., Any]:
        """A function of operands such as `like`, which is quicker to call many times."""
        settings, arrays = _Settings.of(first)
        return partial(self._compiled_for(settings, hash(signature((arrays, like)))), arrays)


program = Program  # as a decorator


class _Settings(NamedTuple):
    """A pytree without its arrays. Each other leaf has its type, because 1 and True are equal."""

    structure: Any
    leaves: tuple[tuple[type, Any] | None, ...]

    @classmethod
    def of(cls, tree: Any) -> tuple["_Settings", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        fixed = tuple(None if isinstance(x, jax.Array) else (type(x), x) for x in leaves)
        return cls(structure, fixed), [x for x in leaves if isinstance(x, jax.Array)]

    def joined_with(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten(next(remaining) if x is None else x[1] for x in self.leaves)


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the result for the calls that a `Program` would not compile again."""

    @lru_cache(MOST_PROGRAMS)
    def slot_for(*key: Hashable) -> list[Any]:
        return []

    def call(first: Any, *operands: Any) -> Any:
        settings, arrays = _Settings.of(first)
        if not (slot := slot_for(settings, hash(signature((arrays, operands))))):
            slot.append(function(first, *operands))
        return slot[0]

    return call


def run_traced(function: Callable[..., Any], *operands: Any) -> Any:
    """`function` as it is now. It is traced each time, and compiled when the trace is new."""
    return _call(Traced.of(function, *operands), *operands)


@program
def _call(function: Traced, *operands: Any) -> Any:
    return function(*operands)


def hasty_program(function: Callable[..., Any], optimise: bool, **jit_options: Any) -> Program:
    """A program for the CPU that compiles sooner and may run slower."""
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # its older generator of code takes half the time
        options["xla_cpu_use_fusion_emitters"] = False
    return Program(function, compiler_options=options, **jit_options)


def cold_program(function: Callable[..., Any], optimise: bool = False) -> Callable[..., Any]:
    """A `program` that runs so briefly that on a CPU, a quick compilation matters more."""
    usual, hasty = Program(function), hasty_program(function, optimise)

    def call(static: Any, *operands: Any) -> Any:
        return (hasty if is_eager() and is_on_one_cpu(operands) else usual)(static, *operands)

    return call


def is_eager() -> bool:
    """Whether programs run at once. Operands do not tell, since a closure may hold the tracers."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


def is_sharded(operands: Any) -> bool:
    arrays = [x for x in jax.tree.leaves(operands) if isinstance(x, jax.Array)]
    return any(len(x.sharding.device_set) > 1 for x in arrays)


def is_on_one_cpu(operands: Any) -> bool:
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return jax.default_backend() == "cpu" and not has_mesh and not is_sharded(operands)
