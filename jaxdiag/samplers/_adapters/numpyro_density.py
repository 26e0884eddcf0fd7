"""The log density that a NumPyro kernel samples, to check its rounding and to know it again."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxdiag._util.optional import require
from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._adapters.numpyro_state import NumPyroState
from jaxdiag.samplers._targets.arguments import Arguments
from jaxdiag.samplers._targets.density import TracedPartial, has_logdensity, one_chain, traced

numpyro = require("numpyro", "numpyro")
infer = numpyro.infer

# These move all sites, on unconstrained scales.
_WHOLE = (infer.HMC, infer.SA, infer.BarkerMH, infer.AIES, infer.ESS)


@dataclass(frozen=True)
class KernelDensity:
    """It is empty for a kernel that does not show its density.

    Attributes:
        density: takes one chain's part of what `points_of` gives.
        whole: with the data and the draw, for a fingerprint. None if other code draws some sites.
    """

    density: TracedPartial | None = None
    whole: Traced | None = None

    @classmethod
    def of(
        cls, kernel: Any, arguments: Arguments, data: list[Any], state: NumPyroState
    ) -> "KernelDensity":
        is_whole = isinstance(kernel, _WHOLE)
        if isinstance(kernel, infer.HMCECS) or not (is_whole or _block_of(state.kernel_state)):
            return cls()

        def functions(data: list[Any], fixed: PyTree) -> tuple[Any, Any]:
            if kernel.model is None:
                return _potential_of(kernel), lambda z: z
            args, kwargs = arguments.restore(data)
            model = numpyro.handlers.condition(kernel.model, fixed)
            options = {"model_args": args, "model_kwargs": kwargs, "validate_grad": False}
            return infer.initialize_model(jax.random.key(0), model, **options)[1:3]

        def logdensity(data: list[Any], z: PyTree, fixed: PyTree) -> Array:
            return -functions(data, fixed)[0](z)

        def with_draw(data: list[Any], z: PyTree) -> Any:
            potential, constrain = functions(data, {})
            return potential(z), constrain(z)

        like = one_chain(points_of(state))
        density = _with_gradient(logdensity, data, like)
        if not is_whole:
            return cls(density)
        return cls(density, traced(TracedPartial.of(with_draw, data, like[0]), like[0]))

    def can_compare(self, state: NumPyroState) -> bool:
        """Whether `state` holds its log density, which that of an ensemble does not."""
        return self.density is not None and _block_of(state.kernel_state) is not None

    def fits(self, state: NumPyroState) -> Array:
        stored = -_block_of(state.kernel_state).potential_energy
        return has_logdensity(self.density, stored, *points_of(state))


def points_of(state: NumPyroState) -> tuple[PyTree, PyTree]:
    """The unconstrained position, and the values of the sites that a Gibbs step draws."""
    inner = state.kernel_state
    block = _block_of(inner)
    if block is None or block is inner:
        return inner.z, {}
    return block.z, {name: state.position[name] for name in inner.z if name not in block.z}


def _block_of(state: Any) -> Any:
    """The state, or else the last within it, that has a position and its potential energy."""
    if hasattr(state, "potential_energy") and hasattr(state, "z"):
        return state
    parts = getattr(state, "block_states", [getattr(state, "hmc_state", None)])
    return next(filter(None, map(_block_of, filter(None, reversed(parts)))), None)


def _potential_of(kernel: Any) -> Callable[[PyTree], Array]:
    return kernel.get_potential_fn() if isinstance(kernel, infer.HMC) else kernel._potential_fn


def _with_gradient(logdensity: Callable[..., Array], data: list[Any], like: Any) -> TracedPartial:
    """A model for a kernel that needs no gradient may have none, or only a forward one."""

    def paired(derivative: Callable[..., Any], *args: Any) -> Any:
        return logdensity(*args), derivative(*args)

    forward = partial(paired, jax.jacfwd(logdensity, argnums=1))
    for function in (jax.value_and_grad(logdensity, argnums=1), forward):
        with suppress(TypeError, ValueError, NotImplementedError):
            return TracedPartial.of(function, data, *like)
    return TracedPartial.of(partial(paired, lambda *args: None), data, *like)
