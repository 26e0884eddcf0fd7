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
from jax.extend.backend import backends
from jax.extend.core import get_opaque_trace_state

MOST_PROGRAMS = 48
# Loops that XLA shares among the cores would compete with our threads, and round by their number.
_QUICK: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
if jax.__version_info__ < (0, 11):
    # Its older generator of code takes half the time, and its library's sums use all cores too.
    _QUICK |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}

_programs: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_lock = threading.Lock()


def signature(tree: Any) -> Hashable:
    """The structure, shapes and types of `tree`, which are what a program is compiled for."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, *((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


def run_compiled(function: Callable[..., Any], static: tuple[Hashable, ...], *operands: Any) -> Any:
    """`function(*static, *operands)` under `jit`.

    Users' functions must come among the operands as `Traced`, since their identity says nothing
    of what they read.
    """
    return compiled(function, static, operands)(*operands)


def compiled(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    like: tuple[Any, ...],
    donated: tuple[int, ...] = (),
    is_quick: bool = False,
    is_brief: bool = False,
) -> Any:
    """The `jit` for operands such as `like`. The least recently used programs are freed.

    Args:
        is_quick: for an eager call on a CPU, whether to compile it soon, and for one core.
        is_brief: as `is_quick`, for a program that does too little to repay optimising.
    """
    options = None
    if (is_quick or is_brief) and is_eager() and jax.default_backend() == "cpu":
        options = _QUICK | ({"xla_backend_optimization_level": 0} if is_brief else {})
    key = function, static, signature(like), donated, tuple(options or ())
    with _lock:
        program = _programs.pop(key, None) or jax.jit(
            partial(function, *static), donate_argnums=donated, compiler_options=options
        )
        _programs[key] = program
        while len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program


def is_eager() -> bool:
    """Whether programs run at once. Operands do not tell, since a closure may hold the tracers."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


def matmul_precision() -> str:
    """That in which to trace users' code. An accelerator's default keeps 10 bits.

    A CPU's keeps all, and from JAX 0.12 on its "highest" multiplies by a vector several times as
    slowly. Under `jit` the platform is not known yet.
    """
    return "default" if is_eager() and list(backends()) == ["cpu"] else "highest"


def is_on_one_cpu(operands: Any) -> bool:
    arrays = [x for x in jax.tree.leaves(operands) if isinstance(x, jax.Array)]
    is_spread = not jax.sharding.get_abstract_mesh().empty or any(
        len(x.sharding.device_set) > 1 for x in arrays
    )
    return jax.default_backend() == "cpu" and not is_spread
