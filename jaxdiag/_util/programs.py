"""A bounded store of compiled programs.

`jax.jit` keeps a program for every shape that it has seen. Each takes hundreds of memory maps, and
at the system's limit the process aborts.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

MOST_PROGRAMS = 48

_programs: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_lock = threading.Lock()


def signature(tree: Any) -> Hashable:
    """The structure, shapes and types of `tree`, which are what a program is compiled for."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, *((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


def run_compiled(function: Callable[..., Any], static: tuple[Hashable, ...], *operands: Any) -> Any:
    """`function(*static, *operands)` under `jit`. The least recently used programs are freed."""
    key = function, static, signature(operands)
    with _lock:
        program = _programs.pop(key, None) or jax.jit(partial(function, *static))
        _programs[key] = program
        while len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program(*operands)
