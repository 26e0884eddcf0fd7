"""The containers of a pytree as JSON, and back. It names no class, and runs no code from a file.

Our own containers have a word. Any other class has digests of its name, by which it is recognised
among those that are loaded. For one that is not, a named tuple with the same fields stands in.
"""

import dataclasses
import pkgutil
import re
import sys
from collections import namedtuple
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
from jax.tree_util import GetAttrKey, PyTreeDef, default_registry, flatten_one_level_with_keys

from jaxdiag import criteria
from jaxdiag._util.traced import hashed
from jaxdiag._util.trees import PyTree

Path = tuple[str, ...]

# Files hold these words, and the names of the fields. The classes may move.
_WORDS = {
    **{name: f"builtins:{name}" for name in ("dict", "list", "tuple")},
    "ordered_dict": "collections:OrderedDict",
    "all_of": "jaxdiag.criteria._base:AllOf",
    "verdict": "jaxdiag._verdict.result:Verdict",
    "sum": "jaxdiag._core.compensated:CompensatedSum",
    "monitor": "jaxdiag._monitor.monitor:MonitorState",
    "batches": "jaxdiag._monitor.batches:Batches",
    "run": "jaxdiag._sampling.run:Run",
    "info": "jaxdiag._sampling.run:Info",
    "metadata": "jaxdiag._sampling.run:Metadata",
    "unfinished": "jaxdiag._sampling.run:Unfinished",
    "statistics": "jaxdiag._sampling.statistics:Statistics",
    "energy": "jaxdiag._sampling.sums:Energy",
    "windows": "jaxdiag._sampling.thinning:Windows",
    "fingerprint": "jaxdiag._sampling.fingerprint:Fingerprint",
    "data": "jaxdiag.samplers._targets.arguments:ModelData",
    "point": "jaxdiag.samplers._targets.density:Point",
    "nuts_state": "jaxdiag.samplers._methods.hmc:HmcState",
    "nuts_params": "jaxdiag.samplers._methods.hmc:HmcParams",
    "centring": "jaxdiag.samplers._targets.centring:Centring",
    "priors": "jaxdiag.samplers._targets.centring:Priors",
    "tuning": "jaxdiag.samplers._methods.nuts:Tuning",
    "lockstep_tuning": "jaxdiag.samplers._methods.lockstep:LockstepTuning",
    "metric": "jaxdiag.samplers._methods.metric:Metric",
    "warmup_report": "jaxdiag.samplers._methods.report:WarmUpReport",
    "kernel": "jaxdiag.samplers._adapters.numpyro_state:NumPyroState",
    **{
        re.sub(r"\B([A-Z])", r"_\1", name).lower(): f"{kind.__module__}:{name}"
        for name in criteria.__all__
        if dataclasses.is_dataclass(kind := getattr(criteria, name))
    },
}
_BY_NAME = {name: word for word, name in _WORDS.items()}
_LEAF: Any = jax.tree.structure(0)


def encode(tree: PyTree, store: Callable[[Path, Any], Any], path: Path = ()) -> Any:
    """`store` gets each leaf in the tree's order, and returns what is to describe it."""
    if tree is None:
        return None
    if (node := jax.tree.structure(tree).node_data()) is None:  # type: ignore[attr-defined]
        return {"leaf": store(path, tree)}
    children = list(flatten_one_level_with_keys(tree)[0])
    position = getattr(tree, "position", None)
    if hasattr(type(tree), "_fields"):
        children = list(zip(map(GetAttrKey, tree._fields), tree, strict=True))
    fields = [
        key.name if isinstance(key, GetAttrKey) else "position" if child is position else None
        for key, child in children
    ]
    return {
        "type": type_of(f"{node[0].__module__}:{node[0].__qualname__}", node[0]),
        "static": _encode_static(node[1]),
        "fields": fields,
        "children": [
            encode(x, store, (*path, jax.tree_util.keystr((key,), simple=True)))
            for key, x in children
        ],
    }


def decode(node: Any, fetch: Callable[[Any], Any]) -> PyTree:
    """A `type` may also be a function of the fields and the static values, as for a migration."""
    if node is None:
        return None
    if "leaf" in node:
        return fetch(node["leaf"])
    children, fields = [decode(x, fetch) for x in node["children"]], node["fields"]
    gaps: list[Any] = []
    static = _decode_static(node["static"], gaps)
    if callable(node["type"]):
        return node["type"](dict(zip(fields, children, strict=True)), static)
    kind = _find(node["type"])
    if hasattr(kind, "_fields"):
        if list(kind._fields) == fields or isinstance(node["type"], str):  # ours may have grown
            return kind(*children)
    elif isinstance(node["type"], str) and dataclasses.is_dataclass(kind):  # ours, by name
        fixed = [x.name for x in dataclasses.fields(kind) if x.metadata.get("static")]
        return kind(**dict(zip([*fields, *fixed], [*children, *static], strict=True)))  # type: ignore[operator]
    elif isinstance(kind, type) and jax.tree_util.is_tree_node(kind) and not gaps:
        shell = (kind, static), [_LEAF] * len(children)
        return PyTreeDef.from_node_data_and_children(default_registry, *shell).unflatten(children)  # type: ignore[attr-defined]
    if not any(fields):
        return tuple(children)
    return _stand_in(tuple(node["type"]), tuple(fields))(*children)


def type_of(name: str, kind: Any = None) -> str | list[str]:
    """What a file holds for the class at `module:path`."""
    module, _, path = name.partition(":")
    digests = getattr(kind, "_stands_for", None) or map(_digest, [module, *path.split(".")])
    return _BY_NAME.get(name) or list(digests)


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a function or an object of the user's, which a file cannot hold."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError("A saved run does not hold the functions of its criterion. Pass it anew.")


def _encode_static(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return {type(value).__name__: list(map(_encode_static, value))}
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__") and not callable(value):
        kind, attributes = type(value), {k: _encode_static(x) for k, x in vars(value).items()}
        return {"type": type_of(f"{kind.__module__}:{kind.__qualname__}"), "attributes": attributes}
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return _encode_static(value.item())
    is_ours = getattr(sys.modules["jaxdiag"], getattr(value, "__name__", ""), None) is value
    return {"diagnostic": value.__name__ if is_ours else None}


def _decode_static(value: Any, gaps: list[Any]) -> Any:
    """Whatever cannot be had is added to `gaps`."""
    if not isinstance(value, dict):
        return value
    for kind in (tuple, list):
        if kind.__name__ in value:
            return kind(_decode_static(item, gaps) for item in value[kind.__name__])
    if "attributes" in value and isinstance(found := _find(value["type"]), type):
        if dataclasses.is_dataclass(found):
            made = object.__new__(found)
            vars(made).update({k: _decode_static(x, gaps) for k, x in value["attributes"].items()})
            return made
    elif (name := value.get("diagnostic") or "") in sys.modules["jaxdiag"].__all__:
        return getattr(sys.modules["jaxdiag"], name)
    gaps.append(value)
    return Missing()


def _find(kind: str | list[str]) -> Any:
    if isinstance(kind, str):
        return pkgutil.resolve_name(_WORDS[kind])
    members, found = sys.modules, None
    for wanted in kind:
        found = next((x for name, x in list(members.items()) if _digest(name) == wanted), None)
        members = getattr(found, "__dict__", {})
    return found


@lru_cache(2**14)
def _digest(name: str) -> str:
    return hashed(name)[1:]


@lru_cache(256)
def _stand_in(digests: tuple[str, ...], fields: tuple[str | None, ...]) -> type:
    def pickled(values: Any) -> Any:
        return _restored_stand_in, (digests, fields, tuple(values))

    base = namedtuple("StandIn", map(str, fields), rename=True)  # type: ignore[misc]
    return type("StandIn", (base,), {"_stands_for": digests, "__reduce__": pickled})


def _restored_stand_in(digests: tuple[str, ...], fields: tuple[Any, ...], values: Any) -> Any:
    return _stand_in(digests, fields)(*values)
