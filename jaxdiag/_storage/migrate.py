"""Every older form of stored results: pickles, version 1 of the file, and the fields of a run.

fb12bf5 is the first release, and fa31061 the second.
"""

import math
import pkgutil
import re
import sys
from collections import namedtuple
from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._ops import on_host
from jaxdiag._sampling.fingerprint import Fingerprint
from jaxdiag._sampling.funnels import NONE_DROPPED
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.run import Metadata, Run, Unfinished
from jaxdiag._sampling.statistics import Statistics
from jaxdiag._sampling.sums import Energy
from jaxdiag._sampling.thinning import Windows
from jaxdiag._storage.tree import type_of
from jaxdiag._util.labels import flatten
from jaxdiag._util.traced import hashed
from jaxdiag._util.trees import PyTree, common_float, in_numpy
from jaxdiag._verdict.sampler import SamplerReport

# Where the classes that pickles and version 1 name are now, below `jaxdiag`.
_MOVED = {
    "_core.chains": "_draws.chains",
    "_core.named": "_util.named",
    "_core.sample": "_draws.holders",
    "_sampling.notes": "_storage.migrate",
    "_sampling.tally": "_storage.migrate",
    "_sampling.warming": "_sampling.run",
    "_sampling.structure": "_storage.tree",
    "samplers._window": "_storage.migrate",
    "samplers._numpyro_arguments": "samplers._targets.arguments",
    "samplers._numpyro_data": "samplers._targets.arguments",
    "samplers._numpyro_monitored": "samplers._adapters.numpyro_monitored",
    "samplers._numpyro_step": "samplers._adapters.numpyro_state",
    "samplers._nuts.adaptation": "_storage.migrate",
    "samplers._nuts.evidence": "_storage.migrate",
    "samplers._nuts.history": "_storage.migrate",
    "samplers._nuts.metric": "samplers._methods.metric",
    "samplers._nuts.model": "samplers._targets.numpyro_model",
    "samplers._nuts.step": "samplers._methods.nuts",
    "samplers._nuts.target": "samplers._targets.density",
    "samplers._nuts.transition": "samplers._methods.nuts",
    "samplers._nuts.warmup": "samplers._methods.sample",
}
_RENAMED = {
    "Notes": "_sampling.run:Metadata",
    "Info": "_sampling.run:Info",
    "Point": "samplers._targets.density:Point",
    "Target": "samplers._targets.density:LogDensity",
    "ModelTarget": "samplers._targets.numpyro_model:ModelDensity",
    "WarmUpReport": "samplers._methods.report:WarmUpReport",
    "NutsState": "samplers._methods.hmc:HmcState",
    "NutsParams": "samplers._methods.hmc:HmcParams",
    "Tally": "_storage.migrate:_Tally",
    **dict.fromkeys(
        ["Carry", "Adaptation", "Phase", "Fit", "History", "Chain"], "_storage.migrate:_Fields"
    ),
}
_INPUTS = {
    "the number of chains": "num_chains",
    "the key": "key",
    "the starting point": "start",
    "the data in '(.*)'": r"data:\1",
    "the model's argument '(.*)'": r"argument:\1",
}
_OTHER_MODE = {"int32": "int64", "int64": "int32", "uint32": "uint64", "uint64": "uint32"}

_Energy = namedtuple("_Energy", "latest jumps spread")
_Tally = namedtuple("_Tally", "sums energy first_non_finite columns", defaults=[None])
_OldRun = namedtuple(
    "_OldRun",
    "converged stop verdict num_steps thin state params buffer num_draws info ebfmi num_divergent "
    "tally warmup num_gradients unfinished notes",
)


class _Fields(tuple[Any, ...]):
    """A named tuple of a warm-up, by position."""

    def __new__(cls, *values: Any) -> Any:
        return values


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    value: Any


class _Columns:
    """The names and types of a run's stats."""

    dtypes: Any = ()


# Pickles


def install() -> None:
    """Let `pickle.load` find the classes of earlier releases, and migrate their contents."""

    def set_run(run: Run, state: dict[str, Any]) -> None:
        vars(run).update(vars(_run(state, [state.get("notes")])) if "tally" in state else state)

    def set_report(report: SamplerReport, state: dict[str, Any]) -> None:
        vars(report).update({"faults" if k == "doubts" else k: x for k, x in state.items()})

    Run.__setstate__, SamplerReport.__setstate__ = set_run, set_report  # type: ignore[attr-defined]
    sys.modules.update({f"jaxdiag.{name}": _MovedModule(f"jaxdiag.{name}") for name in _MOVED})


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not re.match("_?[A-Z]|_named$", name):  # tools ask all modules for this and that
            raise AttributeError(name)
        return pkgutil.resolve_name(_current_name(f"{self.__name__}:{name}"))


def _current_name(name: str) -> str:
    module, _, path = name.removeprefix("jaxdiag.").partition(":")
    if module not in _MOVED:
        return name
    return "jaxdiag." + _RENAMED.get(path, f"{_MOVED[module]}:{path}")


# Version 1 of the file


def current_header(header: dict[str, Any]) -> dict[str, Any]:
    """It had class names for types, and sentences for the names of a call's inputs."""

    def renamed(name: str) -> str:
        found = ((re.fullmatch(old, name), new) for old, new in _INPUTS.items())
        return next((match.expand(new) for match, new in found if match), name)

    if header["version"] > 1:
        return header
    inputs = header["call"] and {renamed(name): x for name, x in header["call"].items()}
    return header | {"inputs": inputs, "tree": _current_node(header["run"])}


def _current_node(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_current_node, node))
    if not isinstance(node, dict) or "leaf" in node:
        return node
    if isinstance(name := node.get("name"), str) and len(node) == 1:
        return {"diagnostic": name.rpartition(":")[2] if name.startswith("jaxdiag.") else None}
    if "attributes" in node:
        attributes = {name: _current_node(x) for name, x in node["attributes"].items()}
        if node["object"].endswith(":_Columns"):
            return attributes["dtypes"]
        return {"type": type_of(_current_name(node["object"])), "attributes": attributes}
    node = {name: _current_node(x) for name, x in node.items()}
    if "class" not in node:
        return node
    makers = {
        "jaxdiag._sampling.run:Run": _run,
        f"{__name__}:_Tally": lambda fields, _: _Tally(**fields),
        f"{__name__}:_Energy": lambda fields, _: _Energy(**fields),
        f"{__name__}:_Columns": lambda _, dtypes: _Static(dtypes),
        f"{__name__}:_Fields": lambda fields, _: tuple(fields.values()),
        "jaxdiag._sampling.run:Unfinished": lambda fields, _: Unfinished(*fields.values()),
    }
    name = _current_name(node["class"])
    return node | {"type": makers.get(name) or type_of(name)}


# Runs


def earlier_form(run: Any, any_leaf: Any) -> Any:
    """The structure that `run` had in both releases, with `any_leaf` where its types differed."""
    statistics = run.statistics
    energy = statistics.energy and _Energy(*statistics.energy[:3])
    types = tuple((name, np.dtype(x.dtype).name) for name, x in sorted(statistics.stats.items()))
    firsts = jax.tree.map(lambda _: any_leaf, run.buffer)
    has_count = statistics.sums.keys() & {"is_divergent", "diverging"}
    old: dict[str, Any] = {name: getattr(run, name, None) for name in _OldRun._fields}
    old |= {"tally": _Tally(statistics.sums, energy, firsts, _Static(types)), "unfinished": None}
    old |= {
        "notes": _Static(run.metadata),
        "num_divergent": run.num_divergent if has_count else None,
    }
    if run.warmup is not None:  # nothing was recentred
        old |= {name: type(old[name])(*old[name][:3]) for name in ("warmup", "state")}
    return _OldRun(**old)


def current_form(part: Any) -> Any:
    """The inverse of `earlier_form`. Anything else is left as it is."""
    return _run(part._asdict(), [part.notes.value]) if type(part) is _OldRun else part


def _run(old: dict[str, Any], static: Any) -> Run:
    """From the fields that it had. They may be those of a batch."""
    kept = {x.name: old.get(x.name) for x in fields(Run)}
    run = Run(**kept | {"metadata": static[0] or Metadata()})  # type: ignore[arg-type]
    with on_host(), without_guards():
        statistics, faults = _statistics(run, old["tally"])
        batch = np.shape(run.converged)
        unknown = np.zeros((*batch, 3, 2), np.uint32), np.zeros(faults.shape[:-1], np.float32)
        new = {
            "statistics": statistics,
            "faults": faults.max(axis=-2),
            "fingerprint": Fingerprint(*unknown),
            "num_divergent": statistics.num_divergent,
        }
        if run.warmup is not None:
            counts = np.zeros(faults.shape[:-1], np.int32)
            dropped: Any = np.full_like(faults[..., 0, :], NONE_DROPPED, np.float32)
            new["warmup"] = run.warmup._replace(centring={}, num_restarts=counts)
            new["statistics"] = statistics._replace(dropped=dropped)
        run = replace(run, **as_jax(new))
    if hasattr(data := getattr(run.params, "data", run.params), "contents"):  # it named classes
        data.contents = tuple(
            (k, hashed(x) if isinstance(x, str) and x[0] != "#" else x) for k, x in data.contents
        )
    return run if run.unfinished is None else _in_warm_up(run, *run.unfinished)


def _in_warm_up(run: Run, carry: Any, num_steps: Any) -> Run:
    """Its params were those to sample with. Those of the next step lay in the warm-up's state."""
    if hasattr(carry, "warmup_left"):
        return replace(run, unfinished=Unfinished(carry.warmup_left, num_steps))
    if run.warmup is None:
        (_, step_size, mass), count = carry
        params = run.params | {"step_size": np.exp(step_size.log_step_size)}
        return replace(
            run, params=params, unfinished=Unfinished((step_size, mass, count), num_steps)
        )
    (_, tuning, history, schedule, fit, count, _), _ = carry
    ring = jax.tree.map(lambda x: np.swapaxes(x, 0, 1), history[0])
    places = flatten(run.state.kernel_state.position, 1)
    zeros = np.zeros(len(places))
    restarts = places.min(axis=0), np.ptp(places, axis=0), zeros, zeros, places, zeros
    adaptation = (ring, history[1][None], history[2]), schedule, fit, count, restarts, np.zeros(())
    params = run.params._replace(tuning=tuning)
    return replace(run, params=params, unfinished=Unfinished(adaptation, num_steps))


def _statistics(run: Run, tally: Any) -> tuple[Statistics, np.ndarray]:
    """Also each chain's copy of the faults."""
    sums, energy, firsts = in_numpy(tuple(tally)[:3])
    packed, axis = jax.tree.leaves(firsts)[0], np.ndim(run.converged) + 1
    chains, buffer = packed.shape[:axis], jax.tree.leaves(run.buffer)
    sizes = [math.prod(x.shape[axis + 1 :]) for x in buffer]
    position = coordinates(run.state, chains)
    if jnp.issubdtype(packed.dtype, jnp.floating):
        types = getattr(tally.columns, "value", None) or getattr(tally.columns, "dtypes", ())
        shapes = sizes, [x.size // math.prod(chains) for x in jax.tree.leaves(position)]
        # Leaves may have been unflattened in the other of JAX's two modes, with its integers.
        for own in (types, [(name, _OTHER_MODE.get(x, x)) for name, x in types]):
            if found := _unpacked(packed, sorted(sums), own, buffer[0].shape[axis], *shapes):
                return found
        raise ValueError(
            "The leaves of this run do not fit its structure. Restore it into the structure of the "
            "call that made it, with jax_enable_x64 as it was then."
        )

    # The first release kept no stats, moves or windows.
    num_steps: Any = np.asarray(run.num_steps)[..., None]
    if energy is not None:
        count: Any = np.broadcast_to(num_steps, chains)
        energy = Energy._make([*energy, sums["energy"], count, count - 1])
        if "is_accepted" in sums:  # it took the energy of a proposal for that of the draw
            energy = jax.tree.map(np.zeros_like, energy)
    zeros: Any = np.zeros((*chains, 2, 3, sum(sizes)), common_float(buffer))
    since: Any = np.concatenate([num_steps] * 2, axis=-1)
    windows = Windows(since, zeros[..., 0, :], zeros[..., 0, :] + 1, CompensatedSum(zeros, zeros))
    moves = flatten([np.zeros((*chains, 0), bool), _moved_in_buffer(run, position, axis)], axis)
    last_move: Any = np.where(moves, num_steps[..., None] - 1, np.int32(-1))
    first_steps: Any = flatten(firsts, axis)
    statistics = Statistics(sums, energy, {}, first_steps, last_move, windows)
    return statistics, np.zeros((*chains, sum(sizes)), np.int8)


def _moved_in_buffer(run: Run, position: PyTree, axis: int) -> PyTree:
    """False for each coordinate that is among the draws, and has one value in all of them."""
    draws = dict(jax.tree.leaves_with_path(run.buffer))

    def moved(path: Any, now: Any) -> np.ndarray:
        stored = np.asarray(draws.get(path, ()))
        if stored.shape[:axis] + stored.shape[axis + 1 :] != now.shape:
            return np.ones(now.shape, bool)
        stored = np.moveaxis(stored, axis, -1)
        count = np.asarray(run.num_draws).reshape(
            stored.shape[: axis - 1] + (1,) * (now.ndim + 2 - axis)
        )
        return ((stored != stored[..., :1]) & (np.arange(stored.shape[-1]) < count)).any(axis=-1)

    return jax.tree.map_with_path(moved, position)


def _unpacked(
    packed: np.ndarray, info: list[str], types: Any, capacity: int, sizes: Any, positions: Any
) -> tuple[Statistics, np.ndarray] | None:
    """fa31061 kept all in one `(chain, column)` array of floats. None if it has another width."""
    end = 0

    def take(*shape: int, dtype: Any = packed.dtype) -> Any:
        nonlocal end
        dtype = jnp.dtype(dtype)  # wide integers are in limbs of 16 bits, the lowest first
        num_limbs = max(dtype.itemsize // 2, 1) if dtype.kind in "iu" else 1
        start, end = end, end + num_limbs * math.prod(shape)
        columns = packed.take(np.arange(start, end), axis=-1, mode="clip")
        limbs = np.moveaxis(
            columns.reshape(*packed.shape[:-1], num_limbs, *shape), -1 - len(shape), 0
        )
        first, *others = limbs.astype(dtype)
        return sum((x << (16 * place) for place, x in enumerate(others, 1)), first)

    def take_sum(*shape: int) -> CompensatedSum:
        return CompensatedSum(take(*shape), take(*shape))

    def take_each(sizes: list[int], dtype: Any) -> Any:
        return np.concatenate([take(size, dtype=dtype) for size in [0, *sizes]], axis=-1)

    sums, energy = {name: take_sum() for name in info}, None
    if "energy" in sums:
        parts, count = (take(), take_sum(), take_sum(), take_sum()), take(dtype=np.int32)
        energy = Energy(*parts, count, np.maximum(count - 1, 0))
    firsts = take_each(sizes, np.int32)
    stats = {name: take(capacity, dtype=dtype) for name, dtype in types}
    own = [Windows(take(2, dtype="i4"), take(2, n), take(2, n), take_sum(2, 3, n)) for n in sizes]
    windows = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *own)
    windows = windows._replace(since=own[0].since.max(axis=-2))
    faults, last_move = take_each(sizes, np.int8), take_each(positions, np.int32)
    statistics = Statistics(sums, energy, stats, firsts, last_move, windows)
    return (statistics, faults) if end == packed.shape[-1] else None
