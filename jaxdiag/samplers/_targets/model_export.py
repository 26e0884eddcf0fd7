"""What the exports of all kinds of model share."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxdiag._ops import on_host
from jaxdiag._sampling.run import Run
from jaxdiag._util.traced import digest
from jaxdiag._util.trees import in_numpy
from jaxdiag._util.words import listed

_DRAWS_AT_ONCE = 64


def last_point(state: Any) -> tuple[Any, Any]:
    """The unconstrained position and its log density, if the kernel's state tells them."""
    if hasattr(state, "as_written"):
        with on_host():
            return in_numpy(state).as_written()
    state = getattr(state, "kernel_state", ())
    if hasattr(state, "potential_energy"):
        return state.z, -state.potential_energy
    return None, None


def is_same_density(now: Any, stored: Any) -> bool:
    """In any chain, since another program may round differently."""
    return bool(np.isclose(now, stored, 1e-5, 1e-2, equal_nan=True).any())


def latent_draws(run: Run, latent: Collection[str], observed: Collection[str]) -> dict[str, Any]:
    """For the groups that run the model at each draw."""
    draws = run.draws
    if missing := [name for name in latent if not isinstance(draws, dict) or name not in draws]:
        raise ValueError(
            "A log likelihood or a posterior predictive needs every latent site, and the draws "
            f"lack {listed(missing)}. Leave out observe and variables, and sum discrete sites out "
            "in the model itself."
        )
    if not observed:
        raise ValueError(
            "The model has no observed site, so no likelihood. Pass its data as obs or observed."
        )
    return {name: draws[name] for name in latent}


def at_each_draw(function: Callable[[Any], Any], draws: Any) -> Any:
    return jax.jit(jax.vmap(lambda x: jax.lax.map(function, x, batch_size=_DRAWS_AT_ONCE)))(draws)


def predictive_seed(draws: dict[str, Any]) -> int:
    """The same for the same draws, and unrelated to any seed that made the user's data."""
    first = np.concatenate([np.asarray(x[:, :1]).ravel() for x in draws.values()])
    return int(digest(first)[1:8], 16)
