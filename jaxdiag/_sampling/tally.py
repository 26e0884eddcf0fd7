"""Running figures over all steps, because thinning would hide trouble."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._util.trees import PyTree, is_real

_DIVERGENCE_FIELDS = ("is_divergent", "diverging")  # BlackJAX, NumPyro
NEVER = 2**31 - 1


class Info(dict[str, Array]):
    """Each chain's mean of the sampler's scalar fields, by key or by attribute."""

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


class Tally(NamedTuple):
    """The sums behind `Run.info` and `Run.ebfmi`, and where draws first ceased to be finite.

    Attributes:
        first_non_finite: per chain and component, the index of that step, or `NEVER`.
    """

    sums: dict[str, CompensatedSum]
    energy: _Energy | None
    first_non_finite: PyTree

    @classmethod
    def empty(cls, draw: PyTree, info: Any) -> "Tally":
        """A tally of no steps, from the shapes of one."""
        num_chains = jax.tree.leaves(draw)[0].shape[0]
        zeros = {
            name: jnp.zeros(num_chains, jnp.float64 if x.dtype == jnp.float64 else jnp.float32)
            for name, x in _scalar_fields(info, num_chains).items()
        }
        sums = {name: CompensatedSum(zero, zero) for name, zero in zeros.items()}
        energy = _Energy(zeros["energy"], *[sums["energy"]] * 2) if "energy" in sums else None
        return cls(sums, energy, jax.tree.map(lambda x: jnp.full(x.shape, NEVER, jnp.int32), draw))

    def add(self, step_index: Array, draw: PyTree, info: Any) -> "Tally":
        def note(first: Array, value: Array) -> Array:
            return jnp.where(jnp.isfinite(value), first, jnp.minimum(first, step_index))

        fields = _scalar_fields(info, jax.tree.leaves(draw)[0].shape[0])
        values = {
            name: jnp.broadcast_to(fields[name], own.total.shape).astype(own.total.dtype)
            for name, own in self.sums.items()
        }
        sums = {name: own.add(values[name]) for name, own in self.sums.items()}
        energy = self.energy
        if energy is not None:
            now, n = values["energy"], step_index.astype(energy.latest.dtype)
            jump = jnp.where(n > 0, now - energy.latest, 0)
            surprise = now - self.sums["energy"].total / jnp.maximum(n, 1)
            spread = energy.spread.add(surprise**2 * n / (n + 1))  # Welford's update
            energy = _Energy(now, energy.jumps.add(jump**2), spread)
        return Tally(sums, energy, jax.tree.map(note, self.first_non_finite, draw))

    def means(self, num_steps: Array) -> Info:
        return Info({k: x.total / num_steps.astype(x.total.dtype) for k, x in self.sums.items()})

    @property
    def ebfmi(self) -> Array | None:
        return None if self.energy is None else self.energy.jumps.total / self.energy.spread.total

    @property
    def num_divergent(self) -> Array | None:
        counts = (self.sums[name].total for name in _DIVERGENCE_FIELDS if name in self.sums)
        return next((jnp.round(count).astype(jnp.int32) for count in counts), None)

    @property
    def saw_non_finite(self) -> Array:
        flat = jnp.concatenate([x.ravel() for x in jax.tree.leaves(self.first_non_finite)])
        return jnp.any(flat != NEVER)


def _scalar_fields(info: Any, num_chains: int) -> dict[str, Any]:
    """The fields of `info` that hold one real number per chain, or one for all chains."""
    if hasattr(info, "_asdict"):
        fields = info._asdict()
    elif isinstance(info, Mapping):
        fields = dict(info)
    elif dataclasses.is_dataclass(info):
        fields = {field.name: getattr(info, field.name) for field in dataclasses.fields(info)}
    else:
        fields = dict(enumerate(info)) if isinstance(info, tuple | list) else {"value": info}
    arrays = {k: jnp.asarray(x) if isinstance(x, int | float) else x for k, x in fields.items()}
    return {
        str(name): x
        for name, x in arrays.items()
        if getattr(x, "shape", None) in ((), (num_chains,)) and is_real(x.dtype)
    }
