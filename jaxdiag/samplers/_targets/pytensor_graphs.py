"""Reading and copying PyTensor's graphs."""

import hashlib
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from jaxdiag._util.optional import require


def pytensor(module: str) -> Any:
    return require(f"pytensor.{module}", "pymc")


def without_compiler() -> Any:
    """PyTensor folds constants by compiling C, which takes a second for each new operation."""
    return require("pytensor", "pymc").config.change_flags(cxx="")


def nodes_of(outputs: Iterable[Any], known: Collection[Any] = ()) -> list[Any]:
    """The operations that lead from the `known` variables to the outputs, in an order to run."""
    order: dict[Any, None] = {}
    stack = [(x.owner, False) for x in reversed(list(outputs)) if x.owner and x not in known]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order[node] = None
        elif node not in order:
            stack.append((node, True))
            stack += [(x.owner, False) for x in node.inputs[::-1] if x.owner and x not in known]
    return list(order)


def roots_of(outputs: Sequence[Any], known: Collection[Any] = ()) -> list[Any]:
    """The variables that no operation on the way computes, without the `known` ones."""
    used = [*(x for node in nodes_of(outputs, known) for x in node.inputs), *outputs]
    return [x for x in dict.fromkeys(used) if x.owner is None and x not in known]


def sources_of(outputs: Sequence[Any], candidates: Collection[Any]) -> set[Any]:
    """The nearest candidates on whose values, and not only on whose shapes, the outputs depend."""
    shape, seen, stack = pytensor("tensor.shape"), set(), list(outputs)
    while stack:
        if (variable := stack.pop()) not in seen:
            seen.add(variable)
            node = None if variable in candidates else variable.owner
            if node and not isinstance(node.op, shape.Shape | shape.Shape_i):
                stack += node.inputs
    return {x for x in seen if x in candidates}


def substituted(outputs: Sequence[Any], replacements: Mapping[Any, Any]) -> list[Any]:
    """A copy of the graph, in which some variables are replaced by others of their types."""
    copies, apply = dict(replacements), pytensor("graph.basic").Apply
    for node in nodes_of(outputs, replacements):
        inputs = [copies.get(x, x) for x in node.inputs]
        copy = apply(node.op, inputs, [x.type(x.name) for x in node.outputs])
        for old, new in zip(node.outputs, copy.outputs, strict=True):
            copies.setdefault(old, new)
    return [copies.get(x, x) for x in outputs]


def is_generator(variable: Any) -> bool:
    return isinstance(variable.type, pytensor("tensor.random.type").RandomType)


def structure_of(outputs: Sequence[Any], inputs: Sequence[Any]) -> Hashable:
    """Equal for graphs that apply the same operations and constants to their inputs.

    PyTensor's `equal_computations` compares most operations that hold a graph by their identity,
    so to it a model built twice is two models.
    """
    numbers = {x: index for index, x in enumerate(inputs)}
    parts: list[Hashable] = [x.type for x in inputs]
    for root in roots_of(outputs, numbers):
        numbers[root] = len(numbers)
        parts.append((root.type, content_of(root.data) if hasattr(root, "data") else None))
    for node in nodes_of(outputs, set(inputs)):
        parts.append((_operation(node.op), *(numbers[x] for x in node.inputs)))
        for variable in node.outputs:
            numbers.setdefault(variable, len(numbers))
            parts.append(variable.type)
    return *parts, tuple(numbers[x] for x in outputs)


def content_of(value: Any) -> Hashable:
    if hasattr(value, "tocsr"):
        matrix = value.tocsr()
        return matrix.shape, *map(content_of, (matrix.data, matrix.indices, matrix.indptr))
    if not isinstance(value, np.ndarray | np.generic):
        return repr(value)
    return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()


def _operation(op: Any) -> Any:
    if not isinstance(op, pytensor("graph.op").HasInnerGraph):
        return op

    def is_setting(name: str, value: Any) -> bool:
        kinds = str, int, float, tuple, FunctionType, pytensor("graph.op").Op
        return not name.startswith("_") and isinstance(value, kinds)

    settings = tuple((k, _operation(x)) for k, x in sorted(vars(op).items()) if is_setting(k, x))
    inner = structure_of(list(op.inner_outputs), list(op.inner_inputs))
    return type(op), getattr(op, "info", None), settings, inner
