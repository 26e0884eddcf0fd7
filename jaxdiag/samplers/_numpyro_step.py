"""A NumPyro kernel as a step for `sample_until`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._sampling.programs import cold_program
from jaxdiag._sampling.warming import Warmed
from jaxdiag._util.optional import require
from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._density import full_precision
from jaxdiag.samplers._numpyro_arguments import Arguments
from jaxdiag.samplers._numpyro_kernel import MCMCKernel, fields_named, sites, with_model_wrapped
from jaxdiag.samplers._numpyro_model import as_written, prepared

_REPORTED = ("energy", "potential_energy", "accept_prob", "num_steps", "step_size")


class NumPyroState(NamedTuple):
    """The state of all chains. Users store it, so its fields must stay as they are.

    Attributes:
        position: the constrained values of the latent sites, and the deterministic sites.
        kernel_state: NumPyro's own, with raw key data, because typed keys do not convert to NumPy.
        warmup_left: the steps of adaptation that are still to come, or -1 if the start failed.
            From -2 down, the next step is only `-1 - warmup_left` of the kernel's.
    """

    position: PyTree
    kernel_state: Any
    warmup_left: Array


@dataclass(frozen=True)
class NumPyroStep:
    """A kernel may hold any of the user's functions, so all of it is traced at each call."""

    model_or_kernel: Any
    arguments: Arguments
    num_chains: int
    num_warmup: int
    superchain_size: int = 1

    def __call__(
        self, key: Array, state: NumPyroState, data: list[Any]
    ) -> tuple[NumPyroState, dict[str, Array]]:
        with full_precision():
            return self._step(key, state, data)

    def _step(
        self, key: Array, state: NumPyroState, data: list[Any]
    ) -> tuple[NumPyroState, dict[str, Array]]:
        args, kwargs = self.arguments.restore(data)
        # A kernel can sample only after init. The compiler drops the state that this one makes.
        kernel = self.new_kernel()
        has_model = getattr(kernel, "model", None) is not None
        any_start = None if has_model else getattr(state.kernel_state, kernel.sample_field)
        unused = self._init(kernel, key, any_start, args, kwargs)
        inner = jax.tree.map(_with_key_type_of, unused, state.kernel_state)
        left = state.warmup_left
        if hasattr(inner, "rng_key"):  # up to the first draw, the kernel keeps to its own keys
            keys = jnp.where(left == 0, _keys_like(inner, key), inner.rng_key)
            inner = inner._replace(rng_key=keys)

        def advance(_: Array, inner: Any) -> Any:
            if kernel.is_ensemble_kernel:
                return kernel.sample(inner, args, kwargs)
            return each_chain(lambda own: kernel.sample(own, args, kwargs), inner)

        # Warm-up goes through this step too, so that the kernel is compiled only once.
        inner = lax.fori_loop(jnp.int32(0), abs(left + 1), advance, inner)
        return _state(kernel, inner, args, kwargs, jnp.where(left == -1, -1, 0)), _info(inner)

    def warm(
        self, first_step: Callable[[Any], Any], data: Any, state: NumPyroState, steps: int | None
    ) -> Warmed:
        """A slice of warm-up. Under `jit` it is all left to the first step."""
        if steps is None:
            return Warmed(state, 0, 0, state, data)
        left = max(int(state.warmup_left), 0)
        if steps := min(steps, left):
            left -= steps
            state = _with_left(first_step(_with_left(state, -1 - steps)), left or -2)
        return Warmed(state, np.int32(self.num_warmup - left), self.num_warmup, state, data)

    def start(self, key: Array, init_params: PyTree, data: list[Any]) -> tuple[NumPyroState, Array]:
        """The state before warm-up, and which chains can start. Steps get `key`'s second half."""
        with full_precision():
            start = Traced.of(self._start, key, init_params, data)
        return _call_once(start, key, init_params, data)

    def _start(
        self, key: Array, init_params: PyTree, data: list[Any]
    ) -> tuple[NumPyroState, Array]:
        args, kwargs = self.arguments.restore(data)
        kernel = self.new_kernel()
        start_key, sampling_key = jax.random.split(key)
        inner = self._init(kernel, start_key, init_params, args, kwargs)
        inner = _sharing_starts(inner, self.superchain_size)
        if hasattr(inner, "rng_key"):
            inner = inner._replace(rng_key=_keys_like(inner, jax.random.fold_in(sampling_key, 0)))
        z = getattr(inner, kernel.sample_field)
        values = fields_named("potential_energy", inner) + fields_named("z_grad", inner)
        if kernel.is_ensemble_kernel and hasattr(kernel, "_potential_fn"):
            values.append(jax.vmap(kernel._potential_fn)(z))
        finite = [jnp.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in values]
        usable = reduce(jnp.logical_and, finite, jnp.ones(self.num_chains, bool))
        # Under jit nothing can be raised, so NaN has to stop the run at its first check.
        inner = inner._replace(**{kernel.sample_field: jax.vmap(_nan_unless)(usable, z)})
        # Nor may the kernel move: it would shrink its step size until a trajectory never ended.
        warmup_left = jnp.where(usable.all(), self.num_warmup, -1)
        return _state(kernel, inner, args, kwargs, warmup_left), usable

    def new_kernel(self) -> Any:
        if isinstance(self.model_or_kernel, MCMCKernel):
            return with_model_wrapped(self.model_or_kernel, prepared)
        return require("numpyro.infer", "numpyro").NUTS(prepared(self.model_or_kernel))

    def _init(self, kernel: Any, key: Array, init_params: PyTree, args: Any, kwargs: Any) -> Any:
        def init(key: Array, init_params: PyTree) -> Any:
            return kernel.init(key, self.num_warmup, init_params, args, kwargs)

        keys = jax.random.split(_typed(key), self.num_chains)
        return (init if kernel.is_ensemble_kernel else jax.vmap(init))(keys, init_params)


@cold_program
def _call_once(function: Traced, *operands: Any) -> Any:
    return function(*operands)


def _keys_like(inner: Any, key: Array) -> Array:
    return jax.random.split(_typed(key), inner.rng_key.shape)


def _with_left(state: NumPyroState, left: int) -> NumPyroState:
    place = state.warmup_left.sharding if state.warmup_left.committed else None
    return state._replace(warmup_left=jax.device_put(np.int32(left), place))


def _sharing_starts(inner: Any, size: int) -> Any:
    """Each `size` consecutive chains in the state of the first of them, but with their own keys."""
    if size == 1:
        return inner
    return jax.tree.map(lambda x: x if _is_key(x) else jnp.repeat(x[::size], size, axis=0), inner)


def _state(kernel: Any, inner: Any, args: Any, kwargs: Any, warmup_left: Array) -> NumPyroState:
    storable = jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, inner)
    position = as_written(sites(kernel, inner, args, kwargs, batched=True))
    return NumPyroState(position, storable, warmup_left.astype(jnp.int32))


def _info(inner: Any) -> dict[str, Array]:
    info = {name: found[0] for name in _REPORTED if (found := fields_named(name, inner))}
    if flags := fields_named("diverging", inner):
        info["diverging"] = reduce(jnp.logical_or, flags)
    return info


def _nan_unless(usable: Array, z: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: jnp.where(usable, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x, z
    )


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _typed(key: Array) -> Array:
    return key if _is_key(key) else jax.random.wrap_key_data(key)


def _with_key_type_of(like: Any, leaf: Array) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf
