"""What a sampler tells of each step: the scalar fields of its `info`, and its own position."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._draws.sampler_columns import ACCEPTANCE_RATE, DIVERGENT
from jaxdiag._util.trees import PyTree, is_real


def divergence_name(names: Iterable[str]) -> str | None:
    """Which of `names` flags divergences."""
    lowered = {name.lower(): name for name in names}
    return next((lowered[name] for name in DIVERGENT if name in lowered), None)


def scalar_fields(info: Any, num_chains: int) -> dict[str, Array]:
    """The fields of `info` that hold one real number per chain, or one for all, by chain."""
    arrays = {
        str(name): jnp.asarray(x) if isinstance(x, int | float) else x
        for name, x in _fields(info).items()
    }
    return {
        name: jnp.broadcast_to(x, (num_chains,))
        for name, x in arrays.items()
        if getattr(x, "shape", None) in ((), (num_chains,)) and is_real(x.dtype)
    }


def stats_of(state: Any, info: Any, num_chains: int) -> dict[str, Array]:
    """What is kept for each draw: the scalar fields, with its own energy and log density."""
    stats = scalar_fields(info, num_chains)
    if "energy" in stats:
        stats["energy"] = _energy_of_draw(state, _fields(info), stats)
    density = scalar_fields({"logdensity": _fields(state).get("logdensity")}, num_chains)
    if "potential_energy" in stats and not density:
        density = {"logdensity": -stats["potential_energy"]}
    return density | stats


def named_position(state: Any) -> PyTree | None:
    """The position that the sampler moves, if its state says which part that is."""
    fields = _fields(state)
    while "kernel_state" in fields:  # beside constrained values, some of which may be fixed
        fields = _fields(fields["kernel_state"])
    if "z" in fields and "rng_key" in fields:  # NumPyro's
        return fields["z"]
    return fields.get("position", getattr(state, "position", None))


def position_and_gradient(state: Any) -> tuple[PyTree | None, PyTree | None]:
    """Under BlackJAX's names."""
    fields = _fields(state)
    return fields.get("position"), fields.get("logdensity_grad")


def coordinates(state: Any, leading: tuple[int, ...]) -> PyTree:
    """The floating-point leaves of the position, or of the whole state, that are per chain."""

    def is_coordinate(leaf: Any) -> bool:
        has_chains = getattr(leaf, "shape", ())[: len(leading)] == leading
        return has_chains and jnp.issubdtype(leaf.dtype, jnp.floating)

    position = named_position(state)
    return jax.tree.map(
        lambda leaf: leaf if is_coordinate(leaf) else None, state if position is None else position
    )


def _energy_of_draw(state: Any, info: dict[Any, Any], stats: dict[str, Array]) -> Array:
    """The Hamiltonian after the step, or NaN where it is unknown or says nothing of E-BFMI."""
    energy = stats["energy"]
    if "momentum" not in info or not {"is_accepted", "acceptance_rate"} <= stats.keys():
        return energy
    # BlackJAX's samplers that accept or reject report the energy of what they proposed.
    density = getattr(info.get("proposal"), "logdensity", None)
    if density is None or "momentum" in _fields(state):
        # GIST's acceptance has a further factor, and GHMC refreshes its momentum only in part.
        return jnp.full_like(energy, jnp.nan)
    # A rejection leaves the energy at the start, from which the chance of acceptance was made.
    chance = stats["acceptance_rate"]
    at_start = jnp.where(chance > 0, energy + jnp.log(chance), jnp.nan)
    has_kinetic_part = energy != -density  # adjusted MCLMC leaves it out
    return jnp.where(has_kinetic_part, jnp.where(stats["is_accepted"], energy, at_start), jnp.nan)


def _fields(holder: Any) -> dict[Any, Any]:
    if hasattr(holder, "_asdict"):
        return holder._asdict()
    if isinstance(holder, Mapping):
        return dict(holder)
    if dataclasses.is_dataclass(holder):
        return {field.name: getattr(holder, field.name) for field in dataclasses.fields(holder)}
    return dict(enumerate(holder)) if isinstance(holder, tuple | list) else {"value": holder}


def acceptance_rates(stats: dict[str, Array]) -> Array | None:
    named = (x for name, x in stats.items() if name in ACCEPTANCE_RATE)
    return next((x for x in named if jnp.issubdtype(x.dtype, jnp.floating)), None)
