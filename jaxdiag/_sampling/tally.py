"""A `Record` as a `Run` holds it.

Users store the leaves of a run, and load them into the structure that the same call has today. So
the number and order of the leaves are those of the first release for good, and only their shapes
may change. The whole record therefore lies in one `(chain, column)` array of floats, in the place
of the first leaf of `first_non_finite`. A tally with integers there is from the first release.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._sampling.record import Energy, Record
from jaxdiag._sampling.reports import coordinates, divergence_name
from jaxdiag._sampling.steps import Outcome
from jaxdiag._util.trees import PyTree, common_float

_LIMB_BITS = 16  # a float32 holds no more than 24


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


class Tally(NamedTuple):
    sums: dict[str, CompensatedSum]
    energy: _Energy | None
    first_non_finite: PyTree
    columns: _Columns = _Columns()

    @classmethod
    def of(cls, record: Record) -> "Tally":
        parts = [part for leaf in jax.tree.leaves(record) for part in _as_floats(leaf)]
        dtype = common_float(parts)
        packed = jnp.hstack(
            [x.reshape(len(x), math.prod(x.shape[1:])).astype(dtype) for x in parts]
        )
        (_, *others), structure = jax.tree.flatten(record.first_non_finite)
        return cls(
            record.sums,
            record.energy and _Energy(*record.energy[:3]),
            jax.tree.unflatten(structure, [packed, *others]),
            _Columns(tuple((name, x.dtype.name) for name, x in sorted(record.stats.items()))),
        )

    @property
    def packed(self) -> Any:
        """The array that holds the record, or None if the first release made this tally."""
        leaf = jax.tree.leaves(self.first_non_finite)[0]
        return leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None

    def divergences(self, convert: Callable[[Array], Any] = jnp.asarray) -> Any:
        """Each chain's count, under any sampler's name for them, or None."""
        name = divergence_name(self.sums)
        return None if name is None else convert(self.sums[name].total).round().astype(np.int32)

    @property
    def num_divergent(self) -> Array | None:
        """The count is a leaf only under the two names for which the first release had one."""
        return self.divergences() if self.sums.keys() & {"is_divergent", "diverging"} else None


def unpack(tally: Tally, packed: Any, state: Any, status: PyTree, capacity: int) -> Record:
    """The record of a run or a batch of runs. From NumPy's `packed` it compiles nothing.

    The sampler's `state` and the verdict's `status` are needed only for their shapes.
    """
    (*batch, num_chains), end = packed.shape[:-1], 0

    def by_chain(event: tuple[int, ...] = (), dtype: Any = packed.dtype) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(jnp.dtype(dtype))
        return jax.ShapeDtypeStruct((num_chains, *event), dtype)

    position = coordinates(state, (*batch, num_chains))
    outcome = Outcome(
        draw=jax.tree.map(lambda x: by_chain(x.shape[len(batch) :]), status),
        info={name: by_chain() for name in tally.sums},
        stats={name: by_chain(dtype=dtype) for name, dtype in tally.columns.dtypes},
        moved=jax.tree.map(lambda x: by_chain(x.shape[len(batch) + 1 :]), position),
    )

    def take(like: Any) -> Any:
        nonlocal end
        start, end = end, end + math.prod(like.shape[1:])
        return packed[..., start:end].reshape(*batch, *like.shape).astype(like.dtype)

    def rebuild(like: Any) -> Any:
        if not (shifts := _limb_shifts(like.dtype)):
            return take(like)
        return sum(take(like) << shift for shift in shifts)

    return jax.tree.map(rebuild, jax.eval_shape(lambda x: Record.empty(x, capacity), outcome))


def upgraded(tally: Tally, empty: Record, num_steps: Array, keep_energy: bool) -> Record:
    """What a tally of the first release knows, in place of the parts of an `empty` record."""
    energy = empty.energy
    if tally.energy and energy and keep_energy:
        energy = Energy(*tally.energy, tally.sums["energy"], energy.count + num_steps)
    return empty._replace(
        sums=tally.sums,
        energy=energy,
        first_non_finite=tally.first_non_finite,
        windows=[own._replace(since=own.since + num_steps) for own in empty.windows],
    )


def _as_floats(leaf: Array) -> list[Array]:
    """`leaf` in parts that a float holds exactly."""
    limbs = ((leaf >> shift) & (2**_LIMB_BITS - 1) for shift in _limb_shifts(leaf.dtype))
    return list(limbs) or [leaf]


def _limb_shifts(dtype: np.dtype) -> range:
    is_wide_integer = jnp.issubdtype(dtype, jnp.integer) and 8 * dtype.itemsize > _LIMB_BITS
    return range(0, 8 * dtype.itemsize * is_wide_integer, _LIMB_BITS)
