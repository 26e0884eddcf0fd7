"""A NumPyro kernel as a step for `sample_until`."""

from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._sampling.sampler import Warmup
from jaxdiag._util.optional import require
from jaxdiag._util.programs import matmul_precision
from jaxdiag._util.traced import run_traced
from jaxdiag._util.trees import PyTree, is_key, restructured
from jaxdiag.samplers._adapters.numpyro_kernel import (
    MCMCKernel,
    fields_named,
    sites,
    with_model_wrapped,
)
from jaxdiag.samplers._adapters.numpyro_state import NumPyroState
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._targets.numpyro_sites import as_written, prepared

_REPORTED = ("energy", "potential_energy", "accept_prob", "num_steps", "step_size")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KernelWarmup(Warmup):
    """NumPyro's kernels adapt themselves, so this only follows their count of the steps left."""

    num_steps: int = field(metadata={"static": True})

    def init(self, state: NumPyroState, params: None) -> tuple[Array, None]:
        return state.warmup_left, None

    def update(self, adaptation: Array, params: None, state: Any, stats: Any) -> tuple[Any, ...]:
        return *self.init(state, params), state

    def done(self, adaptation: Array) -> Array:
        return adaptation <= 0

    def resumed(self, run: Any) -> None:
        """The data, which are the params that a user sees, are among the step's own constants."""


@dataclass(frozen=True, eq=False)
class NumPyroStep:
    """A kernel may hold any of the user's functions, so all of it is traced at each call."""

    model_or_kernel: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    num_chains: int
    num_warmup: int

    def __call__(self, key: Array, state: NumPyroState) -> tuple[NumPyroState, dict[str, Array]]:
        # A kernel can sample only after init. The compiler drops the state that this one makes.
        kernel, args, kwargs = self.new_kernel(), self.args, self.kwargs
        has_model = getattr(kernel, "model", None) is not None
        any_start = None if has_model else getattr(state.kernel_state, kernel.sample_field)
        unused = self._init(kernel, key, any_start)
        inner = jax.tree.map(_with_key_type_of, unused, restructured(state.kernel_state, unused))
        if hasattr(inner, "rng_key"):
            inner = inner._replace(rng_key=jax.random.split(_typed(key), inner.rng_key.shape))

        def advance(_: Array, inner: Any) -> Any:
            if kernel.is_ensemble_kernel:
                return kernel.sample(inner, args, kwargs)
            return each_chain(lambda own: kernel.sample(own, args, kwargs), inner)

        has_started = state.warmup_left != -1
        inner = lax.fori_loop(jnp.int32(0), has_started.astype(jnp.int32), advance, inner)
        left = jnp.where(has_started, jnp.maximum(state.warmup_left - 1, 0), -1)
        return self._state(kernel, inner, left), _info(inner)

    def start(self, key: Array, init_params: PyTree, size: int) -> tuple[NumPyroState, Array]:
        """The state before warm-up, and which chains can start. Each `size` share their start."""
        with jax.default_matmul_precision(matmul_precision()):
            return run_traced(partial(self._start, size=size), key, init_params, is_quick=True)

    def _start(self, key: Array, init_params: PyTree, size: int) -> tuple[NumPyroState, Array]:
        kernel = self.new_kernel()
        inner = _sharing_starts(self._init(kernel, key, init_params), size)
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
        return self._state(kernel, inner, warmup_left), usable

    def new_kernel(self) -> Any:
        if isinstance(self.model_or_kernel, MCMCKernel):
            return with_model_wrapped(self.model_or_kernel, prepared)
        return require("numpyro.infer", "numpyro").NUTS(prepared(self.model_or_kernel))

    def _init(self, kernel: Any, key: Array, init_params: PyTree) -> Any:
        def init(key: Array, init_params: PyTree) -> Any:
            return kernel.init(key, self.num_warmup, init_params, self.args, self.kwargs)

        keys = jax.random.split(_typed(key), self.num_chains)
        return (init if kernel.is_ensemble_kernel else jax.vmap(init))(keys, init_params)

    def _state(self, kernel: Any, inner: Any, warmup_left: Array) -> NumPyroState:
        storable = jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, inner)
        position = as_written(sites(kernel, inner, self.args, self.kwargs, batched=True))
        return NumPyroState(position, storable, warmup_left.astype(jnp.int32))


def _sharing_starts(inner: Any, size: int) -> Any:
    """Each `size` consecutive chains in the state of the first of them, but with their own keys."""
    if size == 1:
        return inner
    return jax.tree.map(lambda x: x if is_key(x) else jnp.repeat(x[::size], size, axis=0), inner)


def _info(inner: Any) -> dict[str, Array]:
    info = {name: found[0] for name in _REPORTED if (found := fields_named(name, inner))}
    if flags := fields_named("diverging", inner):
        info["diverging"] = reduce(jnp.logical_or, flags)
    return info


def _nan_unless(usable: Array, z: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: jnp.where(usable, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x, z
    )


def _typed(key: Array) -> Array:
    return key if is_key(key) else jax.random.wrap_key_data(key)


def _with_key_type_of(like: Any, leaf: Array) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if is_key(like) else leaf
