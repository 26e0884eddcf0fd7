"""What every use of a NumPyro kernel has to know about it."""

import copy
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree

MCMCKernel: Any = require("numpyro.infer.mcmc", "numpyro").MCMCKernel


def private_copy(kernel: Any) -> Any:
    """A kernel with the same settings that is safe to initialise, which changes it in place."""
    if type(kernel) in (tuple, list):
        return type(kernel)(map(private_copy, kernel))
    if not isinstance(kernel, MCMCKernel):
        return kernel
    fresh = copy.copy(kernel)  # drops the functions that an earlier init has left
    vars(fresh).update({name: private_copy(part) for name, part in vars(fresh).items()})
    if getattr(fresh, "_randomize_split", False):
        # NumPyro leaves the walkers shuffled, which makes those in separate modes look mixed.
        fresh._randomize_split = False
    return fresh


def with_model_wrapped(kernel: Any, wrapper: Callable[[Any], Any]) -> Any:
    """A `private_copy` whose model, if it has one, has gone through `wrapper`."""
    fresh, model = private_copy(kernel), getattr(kernel, "model", None)
    if model is None:
        return fresh
    if type(kernel).wrap_model is not MCMCKernel.wrap_model:
        return fresh.wrap_model(wrapper)
    vars(fresh).update({name: wrapper(x) for name, x in vars(fresh).items() if x is model})
    return fresh


def sites(kernel: Any, state: Any, args: Any, kwargs: Any, *, batched: bool) -> PyTree:
    """What `get_samples` would hold for `state`: constrained values and deterministic sites."""
    constrain = kernel.postprocess_fn(args, kwargs)
    return (jax.vmap(constrain) if batched else constrain)(getattr(state, kernel.sample_field))


def fields_named(name: str, state: Any) -> list[Array]:
    """The arrays under that name in a kernel's state, and in those of kernels that it wraps."""
    field = jax.tree_util.GetAttrKey(name)
    return [leaf for path, leaf in jax.tree.leaves_with_path(state) if field in path]
