"""The containers of a pytree as JSON, and back, without running any code that a file names.

A class is looked up among the modules that are loaded. Only those of a few known libraries are
imported. For one that is not found, a named tuple with the same fields stands in.
"""

import dataclasses
import importlib
import sys
from collections import namedtuple
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax
from jax.tree_util import GetAttrKey, PyTreeDef, default_registry, flatten_one_level_with_keys

from jaxdiag._util.trees import PyTree

_TRUSTED = ("jaxdiag", "blackjax", "numpyro", "optax")
_LEAF: Any = jax.tree.structure(0)


def encode(tree: PyTree, store: Callable[[Any], Any]) -> Any:
    """`store` gets each leaf in the tree's order, and returns what is to describe it."""
    if tree is None:
        return None
    if (node := jax.tree.structure(tree).node_data()) is None:  # type: ignore[attr-defined]
        return {"leaf": store(tree)}
    children = list(flatten_one_level_with_keys(tree)[0])
    position = getattr(tree, "position", None)
    fields = [
        key.name if isinstance(key, GetAttrKey) else "position" if child is position else None
        for key, child in children
    ]
    return {
        "class": _name_of(node[0]),
        "static": _encode_static(node[1]),
        "fields": list(tree._fields)
        if isinstance(tree, tuple) and hasattr(tree, "_fields")
        else fields,
        "children": [encode(child, store) for _, child in children],
    }


def decode(node: Any, fetch: Callable[[Any], Any]) -> PyTree:
    if node is None:
        return None
    if "leaf" in node:
        return fetch(node["leaf"])
    children = [decode(child, fetch) for child in node["children"]]
    kind, gaps = _find(node["class"]), list[str]()
    static = _decode_static(node["static"], gaps)
    if isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields"):
        if list(kind._fields) == node["fields"]:
            return kind(*children)
    elif (
        isinstance(kind, type) and jax.tree_util.is_tree_node(kind) and (not gaps or _is_ours(kind))
    ):
        return _rebuilt(kind, static, children)
    if not any(node["fields"]):
        return tuple(children)
    return _stand_in(node["class"], tuple(node["fields"]))(*children)


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a function of the user's, which a file cannot hold."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(f"A saved run does not hold the function {self.name!r}. Pass it anew.")


def _rebuilt(kind: type, static: Any, children: list[Any]) -> PyTree:
    if dataclasses.is_dataclass(kind) and _is_ours(kind):  # whose later fields have defaults
        fields = dataclasses.fields(kind)
        moving = [x.name for x in fields if not x.metadata.get("static")]
        fixed = [x.name for x in fields if x.metadata.get("static")]
        if children:
            return kind(
                **dict(zip(moving, children, strict=False)),
                **dict(zip(fixed, static, strict=False)),
            )
    leaves = [_LEAF] * len(children)
    shell: Any = PyTreeDef.from_node_data_and_children(default_registry, (kind, static), leaves)  # type: ignore[attr-defined]
    return shell.unflatten(children)


def _encode_static(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return {type(value).__name__: list(map(_encode_static, value))}
    if isinstance(value, Missing):
        return {"name": value.name}
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__") and not callable(value):
        attributes = {name: _encode_static(x) for name, x in vars(value).items()}
        return {"object": _name_of(type(value)), "attributes": attributes}
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return _encode_static(value.item())
    return {"name": _name_of(value if hasattr(value, "__qualname__") else type(value))}


def _decode_static(value: Any, gaps: list[str]) -> Any:
    """Whatever cannot be had is added to `gaps`."""
    if not isinstance(value, dict):
        return value
    for kind in (tuple, list):
        if kind.__name__ in value:
            return kind(_decode_static(item, gaps) for item in value[kind.__name__])
    name = value.get("object") or value["name"]
    found = _find(name)
    if "object" in value and isinstance(found, type) and dataclasses.is_dataclass(found):
        made = object.__new__(found)
        vars(made).update({k: _decode_static(x, gaps) for k, x in value["attributes"].items()})
        return made
    if "name" in value and name.startswith("jaxdiag._diagnostics.") and _is_ours(found):
        return found
    gaps.append(name)
    return Missing(name)


def _name_of(thing: Any) -> str:
    return f"{getattr(thing, '__module__', '')}:{thing.__qualname__}"


def _find(name: str) -> Any:
    module, _, path = name.partition(":")
    if module.partition(".")[0] in _TRUSTED and "__" not in module:
        with suppress(ImportError):
            importlib.import_module(module)
    found: Any = sys.modules.get(module)
    for part in path.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("jaxdiag.")


@lru_cache(256)
def _stand_in(name: str, fields: tuple[str | None, ...]) -> type:
    kind: Any = namedtuple("StandIn", map(str, fields), rename=True)  # type: ignore[misc]
    kind.__module__, _, kind.__qualname__ = name.partition(":")  # for when it is saved again
    return kind
