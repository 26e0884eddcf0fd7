"""NumPyro's kernels, run until they have converged or monitored as they go."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._draws.holders import grouped_samples, require_single_run
from jaxdiag._sampling.call import Call
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.run import Metadata, Run
from jaxdiag._sampling.sampler import Target
from jaxdiag._sampling.until import options_for
from jaxdiag._storage.checkpoint import digest_of_start
from jaxdiag._util import options as checks
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, count_chains, to_host
from jaxdiag.criteria._base import Criterion
from jaxdiag.samplers._adapters.numpyro_density import KernelDensity, points_of
from jaxdiag.samplers._adapters.numpyro_kernel import MCMCKernel
from jaxdiag.samplers._adapters.numpyro_monitored import Monitored
from jaxdiag.samplers._adapters.numpyro_state import NumPyroState
from jaxdiag.samplers._adapters.numpyro_step import KernelWarmup, NumPyroStep
from jaxdiag.samplers._methods.nuts import MAX_TREE_DEPTH
from jaxdiag.samplers._targets.arguments import Arguments, ModelData, has_same_data, with_data
from jaxdiag.samplers._targets.numpyro_export import ModelOfRun
from jaxdiag.samplers._targets.numpyro_sites import prepared, sites_without_density
from jaxdiag.samplers._targets.precision import Cast, require_precision, with_enough_precision
from jaxdiag.samplers._targets.rounding import rounding_error

__all__ = ["Monitored", "from_numpyro", "sample_numpyro"]


def sample_numpyro(
    key: Array | int,
    model_or_kernel: Any,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    criterion: Criterion | None = None,
    *,
    num_chains: int = 4,
    num_warmup: int = 1000,
    init_params: PyTree = None,
    resume: Run | None = None,
    **options: Any,
) -> Run:
    """Adapt a kernel, then sample until `criterion` is met. Needs the extra `numpyro`.

    The draws are constrained, and include deterministic sites. Print the run for its warnings.
    Rounding in the log density is dealt with as in `sample`.

    Args:
        model_or_kernel: a model, which gets NUTS, or any kernel, which is left as it is.
        args, kwargs: the model's. New arrays of the same shapes do not compile anew.
        num_chains: for an ensemble kernel, the number of walkers.
        num_warmup: steps of adaptation, which are neither stored nor counted.
        init_params: unconstrained starts with chains first. A kernel without a model needs them.
            For `NestedRhat` the chains of a superchain share one, as do those that are drawn.
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`.

    Raises:
        ValueError: if a chain finds no start with a finite density. Under `jit` the run stops as
            `Stop.NON_FINITE` instead. Likewise if `resume` was given other `args` or `kwargs`.

    >>> import numpyro
    >>> def model(y):
    ...     rate = numpyro.sample("rate", numpyro.distributions.Exponential())
    ...     numpyro.sample("y", numpyro.distributions.Poisson(rate), obs=y)
    >>> run = jd.sample_numpyro(jax.random.key(0), model, (jnp.array([2, 5, 4]),))
    >>> bool(run.converged), round(float(run.draws["rate"].mean()))
    (True, 3)
    """
    _require_usable(model_or_kernel, args, kwargs, options)
    num_chains = _count_chains(model_or_kernel, num_chains, init_params, resume)
    num_warmup = checks.integer("num_warmup", num_warmup)
    call = Call(options_for("sample_numpyro", criterion, options))
    model, kwargs = _model_of(model_or_kernel), kwargs or {}
    size = superchain_size(criterion, num_chains) if resume is None else 1
    if init_params is not None:
        warn_unless_shared(init_params, size, "init_params")
        size = 1
    elif size > 1 and getattr(model_or_kernel, "is_ensemble_kernel", False):
        warnings.warn(
            "An ensemble's walkers cannot share a start, so nested R-hat can pass walkers that "
            "have never left theirs. Use Rhat.",
            stacklevel=2,
        )
        size = 1

    def sample(cast: Cast, arguments: Arguments, data: ModelData) -> Run:
        step = NumPyroStep(model_or_kernel, *arguments.restore(data), num_chains, num_warmup)
        start_key, sampling_key = jax.random.split(checks.key(key))
        if resume is not None:
            is_same, state = has_same_data(resume.params, data), resume.state
        else:
            is_same, (state, usable) = True, step.start(start_key, cast(init_params), size)
            if not isinstance(usable, jax.core.Tracer) and not to_host(usable).all():
                raise ValueError(_why_no_start(model, args, kwargs, usable))
        known = KernelDensity.of(step.new_kernel(), arguments, data, state)

        def inputs() -> dict[str, Any]:
            starts = digest_of_start(init_params) if resume is None else {}
            return data.inputs() | {"num_warmup": num_warmup} | starts

        def fits(state: NumPyroState) -> Any:
            return is_same & (known.fits(state) if known.can_compare(state) else True)

        def check_rounding(state: NumPyroState) -> Any:
            return require_precision(rounding_error(known.density, *points_of(state)), state)  # type: ignore[arg-type]

        def annotate(run: Run) -> Run:
            exported = model and ModelOfRun(prepared(model), arguments)
            metadata = Metadata(None, _depth_limit(model_or_kernel), exported)
            return replace(run, params=data, metadata=metadata.after(run.metadata))

        target = Target(
            inputs,
            known.whole,
            fits if known.can_compare(state) or is_same is not True else None,
            known.density and check_rounding,
            annotate=annotate,
        )
        start = state if resume is None else resume
        return call.sample(sampling_key, step, start, None, target, KernelWarmup(num_warmup))

    def work(cast: Cast) -> Run:
        return with_data(partial(sample, cast), model, args, kwargs, cast)

    return with_enough_precision(work, call, resume)


def from_numpyro(mcmc: Any) -> PyTree:
    """The draws of a finished `MCMC` object by site, shaped `(chain, draw, *event)`.

    Every diagnostic also takes the object itself.
    """
    if not hasattr(mcmc, "get_samples"):
        raise TypeError(
            f"from_numpyro needs an MCMC object, not a {type(mcmc).__name__}. Samples that are "
            "grouped by chain can be passed to a diagnostic as they are."
        )
    return grouped_samples(mcmc)


def _require_usable(model_or_kernel: Any, args: Any, kwargs: Any, options: Any) -> None:
    if not (isinstance(model_or_kernel, MCMCKernel) or callable(model_or_kernel)):
        raise TypeError(
            f"model_or_kernel is a {type(model_or_kernel).__name__}. Pass a model function, or a "
            "kernel such as NUTS(model)."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(f"args is a {type(args).__name__}. Pass a tuple, as in args=(data,).")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(
            f"kwargs is a {type(kwargs).__name__}. Pass a dict of the model's keyword arguments, "
            "and a criterion as criterion=..."
        )
    if "params" in options:
        raise TypeError("sample_numpyro takes no params. Pass the model's data in args or kwargs.")


def _count_chains(kernel: Any, num_chains: int, init_params: PyTree, resume: Any) -> int:
    if resume is not None:
        if not isinstance(resume, Run) or not isinstance(resume.state, NumPyroState):
            raise TypeError(
                "resume is not a Run of sample_numpyro. Pass what an earlier call returned."
            )
        require_single_run(resume)
        return resume.verdict.num_chains
    num_chains = checks.integer("num_chains", num_chains, 1)
    if (
        init_params is not None
        and (given := count_chains(init_params, "init_params")) != num_chains
    ):
        raise ValueError(
            f"init_params has {given} chains on its first axis, but num_chains={num_chains}. "
            "Make them agree."
        )
    if getattr(kernel, "is_ensemble_kernel", False) and (num_chains % 2 or num_chains < 4):
        raise ValueError(
            f"num_chains={num_chains} does not suit an ensemble kernel. Pass an even number of at "
            "least 4, and at least twice the number of parameters."
        )
    return num_chains


def _model_of(model_or_kernel: Any) -> Any:
    is_kernel = isinstance(model_or_kernel, MCMCKernel)
    return getattr(model_or_kernel, "model", None) if is_kernel else model_or_kernel


def _depth_limit(model_or_kernel: Any) -> int | None:
    """That of NUTS after its warm-up."""
    if not isinstance(model_or_kernel, MCMCKernel):
        return MAX_TREE_DEPTH
    if not isinstance(model_or_kernel, require("numpyro.infer", "numpyro").NUTS):
        return None
    return int(np.ravel(model_or_kernel._max_tree_depth)[-1])


def _why_no_start(model: Any, args: Any, kwargs: Any, usable: Array) -> str:
    suspects = [] if model is None else sites_without_density(model, args, kwargs)
    return (
        "Cannot find valid initial parameters: the log density or its gradient is not finite in "
        f"chains {np.flatnonzero(~to_host(usable)).tolist()}. "
        + (f"Look at the sites {suspects}. " if suspects else "")
        + "Check the data for NaN and for values outside a distribution's support, or pass a "
        "kernel with another init_strategy."
    )
