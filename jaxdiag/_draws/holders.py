"""Objects that hold draws and know their own layout."""

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._draws import sampler_columns
from jaxdiag._draws.axes import unstacked
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.uneven import StackedChains
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree, holds_tracers, to_host

# The readers lie in a later layer, so the package hands them in: from labelled data to `Chains`.
read_labelled: Any = None


@runtime_checkable
class Buffered(Protocol):
    """Holds `num_draws` draws in a longer `buffer`, as a `Run` does."""

    @property
    def buffer(self) -> PyTree: ...
    @property
    def num_draws(self) -> jax.Array: ...


def as_holder(draws: Any, has_given_axes: bool) -> Any:
    """`draws` as a `Chains`, a `Run` or NumPyro's `MCMC` object, or None for a tree of arrays."""
    if isinstance(draws, jax.Array | np.ndarray | dict):
        return None
    if isinstance(draws, Chains | StackedChains | Buffered) or hasattr(draws, "get_samples"):
        return draws
    if hasattr(type(draws), "iloc"):
        names = [*draws.index.names, *(draws.columns if draws.ndim == 2 else ())]
        has_chains = any("chain" in str(name).lower() for name in names)
        if has_chains or (draws.ndim == 2 and not has_given_axes):
            return read_labelled(draws if draws.ndim == 2 else draws.to_frame(draws.name or "x"))
    elif hasattr(draws, "data_vars") or callable(getattr(draws, "groups", None)):
        return read_labelled(unstacked(draws))
    return None


def unwrap(holder: Any, num_draws: Any, is_believed: bool) -> tuple[PyTree, Any]:
    """The `(chain, draw, ...)` leaves of a holder, and how many draws of them are to be used."""
    if isinstance(holder, Chains):
        return holder.values, _at_most(num_draws, holder.num_draws)
    if isinstance(holder, StackedChains):
        return holder.draws, _at_most(num_draws, holder.num_draws)
    if not isinstance(holder, Buffered):
        return grouped_samples(holder, is_believed), num_draws
    require_single_run(holder)
    return holder.buffer, _at_most(num_draws, holder.num_draws)


def _at_most(asked: Any, held: Any) -> Any:
    if asked is None or held is None:
        return held if asked is None else asked
    if holds_tracers((asked, held)):
        return jnp.minimum(jnp.asarray(asked), held)
    return np.minimum(
        asked if np.ndim(asked) else options.integer("num_draws", asked), to_host(held)
    )


def superchains_of(holder: Any) -> int | None:
    """Their number, if the draws are those of a lockstep run."""
    return getattr(holder, "num_superchains", None)


def divergent_draws(holder: Any) -> Any:
    """Whether each `(chain, draw)` diverged, or None if the holder does not tell."""
    if isinstance(holder, Chains):
        return sampler_columns.divergences(holder)
    return _statistic(holder, sampler_columns.DIVERGENT)


def energies(holder: Any) -> Any:
    """The Hamiltonian of each `(chain, draw)`, or None if the holder does not tell."""
    if isinstance(holder, Chains):
        return sampler_columns.energy(holder)
    return _statistic(holder, ("energy",))


def _statistic(holder: Any, names: tuple[str, ...]) -> Any:
    is_traced_run = hasattr(holder, "_stats_beside_buffer") and holds_tracers(holder)
    stats = holder._stats_beside_buffer() if is_traced_run else getattr(holder, "stats", {})
    if hasattr(holder, "get_extra_fields"):
        stats = holder.get_extra_fields(group_by_chain=True)
    return next((stats[name] for name in names if name in stats), None)


def batch_shape_of(draws: Any) -> tuple[int, ...]:
    """That of a batch of runs, and () for any other draws."""
    is_run = not isinstance(draws, jax.Array | np.ndarray | dict) and isinstance(draws, Buffered)
    return np.shape(draws.num_draws) if is_run else ()


def require_single_run(run: Buffered) -> None:
    if shape := jnp.shape(run.num_draws):
        raise ValueError(
            f"This is a batch of runs, of shape {shape}, each with its own length. Pick one with "
            "runs[i], or use jax.vmap over it. Every diagnostic takes the batch as it is."
        )


def grouped_samples(mcmc: Any, is_believed: bool = False) -> PyTree:
    """The draws of a NumPyro `MCMC` object, chains first."""
    if getattr(mcmc, "last_state", True) is None:
        raise ValueError("This MCMC object has no draws yet. Call its run method first.")
    if not is_believed and getattr(getattr(mcmc, "sampler", None), "_randomize_split", False):
        raise ValueError(
            "This ensemble kernel shuffles its walkers at every step, so the chain axis does not "
            "follow any walker, and a stuck one looks well mixed. Build the kernel with "
            "randomize_split=False, or use sample_numpyro. A diagnostic that is given "
            "chain_axis=0 takes the draws as they are."
        )
    return mcmc.get_samples(group_by_chain=True)
