"""A `Record` as a `Run` holds it.

Users store the leaves of a run, and load them into the structure that the same call has today. So
the whole record lies in one `(chain, column)` array of floats, in the place of the first leaf of
`first_non_finite`. `_places` is its layout, which stored runs depend on. A tally with integers
there is from the first release.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.dropped import Windows
from jaxdiag._sampling.record import Energy, Record
from jaxdiag._sampling.reports import divergence_name
from jaxdiag._util.trees import PyTree, common_float

FINGERPRINT_COLUMNS = 10  # the last ones, which runs of the earlier releases lack
_LIMB_BITS = 16  # a float32 holds no more than 24
_OTHER_MODE = {"int32": "int64", "int64": "int32", "uint32": "uint64", "uint64": "uint32"}


class Info(dict[str, Array]):
    """The sampler's scalar fields, by key or by attribute."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"The sampler reports no {name!r}, only {sorted(self)}.")
        return self[name]


jax.tree_util.register_pytree_with_keys(
    Info,
    lambda info: ([(jax.tree_util.DictKey(k), info[k]) for k in sorted(info)], tuple(sorted(info))),
    lambda names, means: Info(zip(names, means, strict=True)),
)


class _Energy(NamedTuple):
    latest: Array
    jumps: CompensatedSum
    spread: CompensatedSum


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Columns:
    """The names and types of the stats: all of the layout that a run's shapes do not tell."""

    dtypes: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, record: Record) -> "_Columns":
        return cls(tuple((name, x.dtype.name) for name, x in sorted(record.stats.items())))


@dataclass(frozen=True)
class Shapes:
    """Those of a draw, of the sampler's position and of the buffer."""

    draw: Blocks
    position: Blocks
    capacity: int


class Tally(NamedTuple):
    sums: dict[str, CompensatedSum]
    energy: _Energy | None
    first_non_finite: PyTree
    columns: _Columns = _Columns()

    @classmethod
    def of(cls, record: Record, packed: Array, shapes: Shapes) -> "Tally":
        (_, *others), structure = jax.tree.flatten(shapes.draw.split(record.first_non_finite))
        return cls(
            record.sums,
            record.energy and _Energy(*record.energy[:3]),
            jax.tree.unflatten(structure, [packed, *others]),
            _Columns.of(record),
        )

    @property
    def packed(self) -> Any:
        """The array that holds the record, or None if the first release made this tally."""
        leaf = jax.tree.leaves(self.first_non_finite)[0]
        return leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None

    def with_packed(self, packed: Any) -> "Tally":
        (_, *others), structure = jax.tree.flatten(self.first_non_finite)
        return self._replace(first_non_finite=jax.tree.unflatten(structure, [packed, *others]))

    def divergences(self, convert: Callable[[Array], Any] = jnp.asarray) -> Any:
        """Each chain's count, under any sampler's name for them, or None."""
        name = divergence_name(self.sums)
        return None if name is None else convert(self.sums[name].total).round().astype(np.int32)

    @property
    def num_divergent(self) -> Array | None:
        """The count is a leaf only under the two names for which the first release had one."""
        return self.divergences() if self.sums.keys() & {"is_divergent", "diverging"} else None


def pack(record: Record, shapes: Shapes, fingerprint: Array) -> Array:
    places, width = _places(record.sums, _Columns.of(record).dtypes, shapes, np.float32)
    leaves = jax.tree.leaves(record._replace(scores=None))
    sources, parts, end = np.empty(width, np.int32), [], 0
    for leaf, place in zip(leaves, jax.tree.leaves(places), strict=True):
        start, end = end, end + place.columns[0].size
        sources[place.columns] = np.arange(start, end).reshape(place.columns.shape[1:])
        limbs = [(leaf >> shift) & (2**_LIMB_BITS - 1) for shift in _limb_shifts(leaf.dtype)]
        parts += [x.reshape(len(x), math.prod(x.shape[1:])) for x in limbs or [leaf]]
    dtype = common_float(parts)
    packed = jnp.hstack([x.astype(dtype) for x in parts])
    last = jnp.broadcast_to(fingerprint.astype(dtype), (len(packed), FINGERPRINT_COLUMNS))
    return jnp.hstack([_take(packed, sources), last])


def unpack(tally: Tally, packed: Any, shapes: Shapes) -> Record:
    """The record of a run or a batch of runs. From NumPy's `packed` it compiles nothing."""

    def read(place: _Place) -> Any:
        dtype = np.dtype(place.dtype)
        dtype = dtype if isinstance(packed, np.ndarray) else jax.dtypes.canonicalize_dtype(dtype)
        limbs = [_take(packed, columns).astype(dtype) for columns in place.columns[0]]
        if not (shifts := _limb_shifts(dtype)):
            return limbs[0]
        return sum(limb << shift for limb, shift in zip(limbs, shifts, strict=False))

    return jax.tree.map(read, _stored_places(tally, packed, shapes)[0])


def fingerprint_in(tally: Tally, packed: Any, shapes: Shapes) -> Any:
    """Its columns for each chain, or None."""
    width = _stored_places(tally, packed, shapes)[1]
    return packed[..., width:] if packed.shape[-1] > width else None


def upgraded(
    tally: Tally, empty: Record, shapes: Shapes, num_steps: Array, keep_energy: bool
) -> Record:
    """What a tally of the first release knows, in place of the parts of an `empty` record."""
    energy = empty.energy
    if tally.energy and energy and keep_energy:
        energy = Energy(*tally.energy, tally.sums["energy"], energy.count + num_steps)
    return empty._replace(
        sums=tally.sums,
        energy=energy,
        first_non_finite=shapes.draw.join(tally.first_non_finite),
        windows=[own._replace(since=own.since + num_steps) for own in empty.windows],
    )


@dataclass(frozen=True)
class _Place:
    """The `columns` of one array, shaped `(copy, limb, ...)`."""

    columns: np.ndarray
    dtype: Any


def _stored_places(tally: Tally, packed: Any, shapes: Shapes) -> tuple[Record, int]:
    """Leaves may have been unflattened in the other of JAX's two modes, with its integers."""
    stated = tally.columns.dtypes
    for dtypes in (stated, [(name, _OTHER_MODE.get(x, x)) for name, x in stated]):
        places, width = _places(tally.sums, dtypes, shapes, packed.dtype)
        if packed.shape[-1] - width in (0, FINGERPRINT_COLUMNS):
            return places, width
    raise ValueError(
        "The leaves of this run do not fit its structure. Restore it into the structure of the "
        "call that made it, with jax_enable_x64 as it was then."
    )


def _places(
    info: Iterable[str], stats: Iterable[tuple[str, str]], shapes: Shapes, floats: DTypeLike
) -> tuple[Record, int]:
    """Where each array of a record lies, and the columns of all. They go leaf by leaf."""
    end, events = 0, shapes.draw.grouping.event_shapes

    def new(shape: tuple[int, ...] = (), dtype: DTypeLike = floats) -> Any:
        nonlocal end
        shape = (1, len(_limb_shifts(jnp.dtype(dtype))) or 1, *shape)
        start, end = end, end + math.prod(shape)
        return _Place(np.arange(start, end, dtype=np.int32).reshape(shape), jnp.dtype(dtype))

    def new_sum(*shape: int) -> CompensatedSum:
        return CompensatedSum(new(shape), new(shape))

    def joined(blocks: Blocks, *places: _Place) -> PyTree:
        columns = blocks.join([place.columns for place in places])
        return jax.tree.map(lambda x: _Place(x, places[0].dtype), columns)

    def of_each(blocks: Blocks, dtype: DTypeLike) -> PyTree:
        return joined(blocks, *(new(event, dtype) for event in blocks.grouping.event_shapes))

    def new_windows() -> list[Windows]:
        own = [
            Windows(new((2,), np.int32), new((2, *x)), new((2, *x)), new_sum(2, 3, *x))
            for x in events
        ]
        fields = zip(*(jax.tree.leaves(x)[1:] for x in own), strict=True)
        blocks = zip(*(jax.tree.leaves(joined(shapes.draw, *x)) for x in fields), strict=True)
        starts = (np.vstack([own[i].since.columns for i in x]) for x in shapes.draw.grouping.groups)  # type: ignore[attr-defined]
        return [
            Windows(_Place(since, np.int32), centre, unit, CompensatedSum(*sums))  # type: ignore[arg-type]
            for since, (centre, unit, *sums) in zip(starts, blocks, strict=True)
        ]

    sums = {name: new_sum() for name in sorted(info)}
    has_energy = "energy" in sums
    places = Record(
        sums,
        Energy(new(), new_sum(), new_sum(), new_sum(), new((), np.int32)) if has_energy else None,
        of_each(shapes.draw, np.int32),
        {name: new((shapes.capacity,), dtype) for name, dtype in stats},
        new_windows(),
        of_each(shapes.draw, np.int8),
        of_each(shapes.position, np.int32),
    )
    return places, end


def _take(packed: Any, columns: np.ndarray) -> Any:
    """By a slice, if that will do."""
    flat, first = columns.ravel(), int(columns.flat[0]) if columns.size else 0
    is_slice = np.array_equal(flat, np.arange(first, first + flat.size))
    taken = packed[..., first : first + flat.size] if is_slice else packed[..., flat]
    return taken.reshape((*packed.shape[:-1], *columns.shape))


def _limb_shifts(dtype: np.dtype) -> range:
    is_wide_integer = jnp.issubdtype(dtype, jnp.integer) and 8 * dtype.itemsize > _LIMB_BITS
    return range(0, 8 * dtype.itemsize * is_wide_integer, _LIMB_BITS)
