"""A `Monitor` that rides along in NumPyro's own `MCMC`."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._monitor.monitor import Monitor, MonitorResult, MonitorState
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._adapters.numpyro_kernel import MCMCKernel, fields_named, private_copy, sites

_DRAWS_BETWEEN_FIGURES = 50  # NumPyro asks for the text of its bar at every step


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MonitoredState:
    """A kernel's state with a monitor's beside it. It offers the kernel's fields as its own.

    `warmup_left` has an entry for each chain if the kernel advances them all, and else is a scalar.
    """

    kernel_state: Any
    monitor_state: MonitorState
    warmup_left: Array

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "kernel_state":  # as when unpickling
            raise AttributeError(name)
        return getattr(self.kernel_state, name)

    def _replace(self, **changes: Any) -> "MonitoredState":
        own = {name: changes.pop(name) for name in vars(self) if name in changes}
        state = replace(self, **own)
        return replace(state, kernel_state=state.kernel_state._replace(**changes))


class Monitored(MCMCKernel):
    """A NumPyro kernel that feeds a `Monitor` every step after warm-up. Pass it to `MCMC`.

    It follows what `get_samples` returns, before any thinning: constrained values and deterministic
    sites. A resumed run adds to the same monitor. The kernel that you pass is left as it is.

    >>> import numpyro
    >>> from jaxdiag.samplers.numpyro import Monitored
    >>> def model():
    ...     numpyro.sample("x", numpyro.distributions.Normal())
    >>> kernel = Monitored(numpyro.infer.BarkerMH(model))
    >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    >>> mcmc.run(jax.random.key(0))
    >>> int(kernel.result(mcmc).count), bool(kernel.converged(mcmc))
    (200, False)
    """

    def __init__(self, kernel: Any, monitor: Monitor | None = None) -> None:
        if not isinstance(kernel, MCMCKernel):
            raise TypeError(
                f"kernel={kernel!r} is not a NumPyro kernel. For a model, pass NUTS(model)."
            )
        if not isinstance(monitor, Monitor | None):
            raise TypeError(f"monitor={monitor!r} is not a Monitor. Pass jaxdiag.Monitor(...).")
        self._kernel = private_copy(kernel)
        self._monitor = monitor or Monitor()
        self._figures = ""

    def result(self, mcmc: Any) -> MonitorResult:
        """`Monitor.result` over all chains, for an `MCMC` object or its `last_state`."""
        return self._monitor.result(_over_all_chains(mcmc))

    def converged(
        self,
        mcmc: Any,
        rhat: ArrayLike = 1.01,
        ess: ArrayLike = 400,
        *,
        alpha: float = 0.01,
        allow_divergences: bool = False,
    ) -> Array:
        """`Monitor.converged` over all chains. Any divergence after warm-up fails it."""
        state = _over_all_chains(mcmc)
        return self._monitor.converged(
            state, rhat, ess, alpha=alpha, allow_divergences=allow_divergences
        )

    def faults(
        self, mcmc: Any, rhat: ArrayLike = 1.01, ess: ArrayLike = 400, *, alpha: float = 0.01
    ) -> dict[str, PyTree]:
        """`Monitor.faults` over all chains, for an `MCMC` object or its `last_state`."""
        return self._monitor.faults(_over_all_chains(mcmc), rhat, ess, alpha=alpha)

    def num_divergent(self, mcmc: Any) -> Array:
        """The divergent steps of all chains after warm-up, before any thinning."""
        return _over_all_chains(mcmc).num_divergent

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: PyTree = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> MonitoredState:
        model_kwargs = model_kwargs or {}
        inner = self._kernel.init(rng_key, num_warmup, init_params, model_args, model_kwargs)
        chains = jax.random.key_data(rng_key).shape[:-1]
        positions = self._positions(inner, model_args, model_kwargs, batched=bool(chains))
        return MonitoredState(
            inner, self._monitor.init(positions), jnp.full(chains, num_warmup, jnp.int32)
        )

    def sample(self, state: MonitoredState, model_args: Any, model_kwargs: Any) -> MonitoredState:
        inner = self._kernel.sample(state.kernel_state, model_args, model_kwargs)
        batched = jnp.ndim(state.warmup_left) > 0
        positions = self._positions(inner, model_args, model_kwargs or {}, batched=batched)
        is_warming_up = jnp.any(state.warmup_left > 0)
        flags = fields_named("diverging", inner)
        divergent = reduce(jnp.logical_or, flags) & ~is_warming_up if flags else None
        fed = self._monitor.update(state.monitor_state, positions, divergent=divergent)
        # A count of 0 makes the monitor start afresh, where skipping it would copy its table.
        fed = fed._replace(count=jnp.where(is_warming_up, 0, fed.count))
        return MonitoredState(inner, fed, jnp.maximum(state.warmup_left - 1, 0))

    def get_diagnostics_str(self, state: MonitoredState) -> str:
        count = int(state.monitor_state.count)
        if count < _DRAWS_BETWEEN_FIGURES:
            self._figures = ""
        elif count % _DRAWS_BETWEEN_FIGURES == 0 or not self._figures:
            result = self.result(state)
            rhat, ess = _worst(np.fmax, result.rhat_basic), _worst(np.fmin, result.ess_mean)
            self._figures = f"worst R-hat {rhat:.3f}, lowest ESS {ess:,.0f}"
        own = self._kernel.get_diagnostics_str(state.kernel_state)
        return ", ".join(filter(None, (own, self._figures)))

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        return self._kernel.postprocess_fn(model_args, model_kwargs)

    def get_constrain_fn(self, *args: Any, **kwargs: Any) -> Any:
        return self._kernel.get_constrain_fn(*args, **kwargs)

    @property
    def sample_field(self) -> str:
        return self._kernel.sample_field

    @property
    def default_fields(self) -> tuple[str, ...]:
        return self._kernel.default_fields

    @property
    def is_ensemble_kernel(self) -> bool:
        return self._kernel.is_ensemble_kernel

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_kernel":  # as when unpickling
            raise AttributeError(name)
        return getattr(self._kernel, name)

    def _positions(self, inner: Any, args: Any, kwargs: Any, *, batched: bool) -> PyTree:
        values = sites(self._kernel, inner, args, kwargs, batched=batched)
        return values if batched else jax.tree.map(lambda x: jnp.asarray(x)[None], values)


def _worst(choose: np.ufunc, tree: PyTree) -> float:
    """The highest or lowest value that is not NaN."""
    return choose.reduce(np.concatenate([[np.nan], *map(np.ravel, jax.tree.leaves(tree))]))


def _over_all_chains(mcmc: Any) -> MonitorState:
    state = getattr(mcmc, "last_state", mcmc)
    if state is None:
        raise ValueError("This MCMC object has no draws yet. Call its run method first.")
    if not isinstance(state, MonitoredState):
        raise TypeError(
            f"A {type(state).__name__} holds no monitor. Pass an MCMC object that ran with "
            "Monitored(kernel), or its last_state."
        )
    count, template, groups = state.monitor_state
    if not jnp.ndim(count):
        return state.monitor_state
    # Sequential and parallel chains each had their own monitor, and NumPyro has stacked them.
    template = jax.tree.map(partial(jnp.sum, axis=0), template)
    return MonitorState(
        count.min(), template, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), groups)
    )
