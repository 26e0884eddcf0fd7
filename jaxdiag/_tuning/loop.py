"""The compiled loop that samples and climbs an objective."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.sampler import Step, state_and_info
from jaxdiag._tuning import rescue, trial
from jaxdiag._tuning.hmc import Hmc
from jaxdiag._tuning.update import descend, has_broken, is_float, select
from jaxdiag._util import options
from jaxdiag._util.traced import run_traced
from jaxdiag._util.trees import PyTree, as_matrix, common_float, is_concrete, to_host
from jaxdiag._util.words import plural
from jaxdiag.smooth import jump

Objective = Callable[[Any], Array]


class Trace(NamedTuple):
    """The objective, and the chains' mean `accept_prob` (NaN if there is none), at each step."""

    objective: Array
    acceptance_rate: Array


class Tuned(NamedTuple):
    """The tuned parameters, the chains' last state, and how tuning went."""

    params: PyTree
    state: Any
    trace: Trace

    def __repr__(self) -> str:
        return _describe(self) if is_concrete(self.trace) else "Tuned(<abstract>)"


def _describe(tuned: Tuned) -> str:
    objective, acceptance = map(to_host, tuned.trace)
    num_steps, quarter = objective.shape[-1], -(-objective.shape[-1] // 4)
    if objective.ndim > 1:
        return f"{plural(objective.size // num_steps, 'tuning')} of {plural(num_steps, 'step')}."
    lines = [
        f"Tuned for {plural(num_steps, 'step')}.",
        f"  objective: {objective[0]:.3g} at first, {objective[-quarter:].mean():.3g} in the last "
        "quarter",
    ]
    if not np.isnan(acceptance).all():
        lines.append(f"  acceptance rate: {acceptance[-quarter:].mean():.2f} in the last quarter")
    floats = [to_host(x).ravel() for x in jax.tree.leaves(tuned.params) if is_float(x)]
    if (values := np.concatenate([[], *floats])).size:
        extent = f"from {values.min():.3g} to {values.max():.3g}"
        lines.append(f"  params: {plural(values.size, 'float')}, {extent}")
    return "\n".join(lines)


def tune(
    key: Array,
    kernel: Step,
    params: PyTree,
    state: Any,
    *,
    objective: Objective | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 1000,
) -> Tuned:
    """Tune a sampler by gradient ascent while it runs, in one compiled loop.

    Each step advances the chains once, and differentiates `objective(info)` through that step
    alone. Gradients that are not finite are skipped. If the acceptance rate stays under 5% there
    is no gradient to follow, so all parameters are shifted or scaled until the chains move again.
    With the kernel of `tunable_hmc` and the default objective, a last trial keeps the tuned steps
    only if neither the first ones nor a multiple of the target's local scales mix clearly faster.

    Args:
        kernel: `kernel(key, state, params) -> (state, info)`, for all chains. See `tunable_hmc`.
        params: any pytree. Its floats are tuned, best on an unconstrained scale such as the log.
        objective: the number to maximise. By default `smooth.jump` of the `position`, `proposal`
            and `accept_prob` of `info`.
        optimizer: any of optax. By default Adam, at a rate that falls from 0.1 to 0.005.
        num_steps: raise it if `trace.objective` is still climbing in the last quarter.

    Returns:
        `params`, averaged over the last quarter of the steps; the last `state`; and a `trace` with
        `objective` and `acceptance_rate`, each `(num_steps,)`. The steps taken while tuning are not
        valid draws: pass `params` and `state` on to `sample_until`.

    >>> scales = jnp.array([0.1, 10.0])
    >>> sampler = jd.tunable_hmc(lambda x: -jnp.sum((x / scales) ** 2) / 2, jnp.zeros((16, 2)))
    >>> small, large = jnp.exp(jd.tune(jax.random.key(0), *sampler).params["log_step_size"])
    >>> bool(80 < large / small < 125)
    True
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer={optimizer!r} is unusable. Pass one like optax.adam(0.05).")
    plan = _Plan(
        kernel=kernel,
        objective=_jump_of if objective is None else objective,
        optimizer=optimizer,
        num_steps=options.integer("num_steps", num_steps, 1),
    )
    return run_traced(partial(with_auto_axes, partial(_tune, plan)), key, params, state)


@dataclass(frozen=True)
class _Plan:
    """What is fixed at compile time."""

    kernel: Step
    objective: Objective
    optimizer: Any
    num_steps: int


class _Climb(NamedTuple):
    """The loop so far. `floats` and `average` are `params` with None for its other leaves."""

    floats: PyTree
    optimizer_state: Any
    state: Any
    num_stuck: Array
    average: PyTree
    num_averaged: Array
    log_slopes: Array | None


def _tune(plan: _Plan, key: Array, params: PyTree, state: Any) -> Tuned:
    floats = jax.tree.map(lambda x: x.astype(x.dtype) if is_float(x) else None, params)
    if not jax.tree.leaves(floats):
        raise ValueError("params holds no floats, so nothing can be tuned. Write 1.0 for 1.")
    optimizer = optax.with_extra_args_support(plan.optimizer or _default_optimizer(plan.num_steps))

    def as_params(floats: PyTree) -> PyTree:
        return jax.tree.map(lambda given, own: given if own is None else own, params, floats)

    def one_step(climb: _Climb, index: Array) -> tuple[_Climb, Trace]:
        def loss(floats: PyTree) -> tuple[Array, tuple[Any, Any]]:
            return _loss(plan, jax.random.fold_in(key, index), climb.state, as_params(floats))

        tried = jax.tree.map(lambda x: rescue.probe(x, climb.num_stuck), climb.floats)
        (value, (state, info)), grads = jax.value_and_grad(loss, has_aux=True)(tried)
        rate = _acceptance_rate(info, value.dtype)
        is_broken = has_broken(climb.state, state)
        is_stuck, is_blind = rescue.judge(jnp.where(is_broken, 0, rate), climb.num_stuck)
        descended = descend(
            optimizer, climb.optimizer_state, tried, value, grads, lambda x: loss(x)[0]
        )
        floats, optimizer_state = select(is_blind, climb[:2], descended)
        slopes = (
            None if climb.log_slopes is None else trial.log_slopes(climb.log_slopes, state, index)
        )
        if isinstance(plan.kernel, Hmc):
            reined = plan.kernel.rein_in(floats, state, info)
            floats = select(index < plan.num_steps // 2, reined, floats)
        # What came before a rescue did not work, so it has no place in the average.
        restarts = (index <= 3 * plan.num_steps // 4) | (climb.num_stuck >= rescue.PATIENCE)
        count = jnp.where(restarts, 1, climb.num_averaged + 1)
        average = jax.tree.map(
            lambda a, x: a + (x - a) / count.astype(x.dtype), climb.average, floats
        )
        climb = _Climb(
            floats=floats,
            optimizer_state=optimizer_state,
            state=select(is_broken, climb.state, state),
            num_stuck=jnp.where(is_stuck, climb.num_stuck + 1, 0),
            average=select(restarts, floats, average),
            num_averaged=count,
            log_slopes=slopes,
        )
        return climb, Trace(-value, rate)

    num_stuck = jnp.int32(rescue.HEAD_START)
    is_ours = isinstance(plan.kernel, Hmc) and plan.objective is _jump_of
    slopes = (
        jnp.zeros_like(as_matrix(state.position, 1, common_float(floats))[0]) if is_ours else None
    )
    climb = _Climb(floats, optimizer.init(floats), state, num_stuck, floats, jnp.int32(0), slopes)
    climb, trace = lax.scan(one_step, climb, jnp.arange(plan.num_steps, dtype=jnp.int32))
    tuned, state = as_params(climb.average), climb.state
    if isinstance(plan.kernel, Hmc) and climb.log_slopes is not None:
        rivals = tuned["log_step_size"], params["log_step_size"]
        key = jax.random.fold_in(key, plan.num_steps)
        best, state = trial.best_steps(key, plan.kernel, state, *rivals, climb.log_slopes)
        tuned = {**tuned, "log_step_size": best}
    return Tuned(tuned, state, trace)


def _default_optimizer(num_steps: int) -> optax.GradientTransformation:
    num_fast = min(100, num_steps // 2)
    rate = optax.exponential_decay(0.1, num_steps - num_fast, 0.05, transition_begin=num_fast)
    # A short memory, because the first gradients can be far larger than the later ones.
    return optax.adam(rate, b1=0.5, b2=0.99)


def _loss(plan: _Plan, key: Array, state: Any, params: PyTree) -> tuple[Array, tuple[Any, Any]]:
    """What the optimiser lowers, with the next state and the kernel's info."""
    state, info = state_and_info(plan.kernel(key, state, params), "kernel")
    value = jnp.asarray(plan.objective(info))
    if value.shape or not is_float(value):
        raise TypeError(
            f"objective returned {jax.typeof(value)}, not one float. Reduce it, as with jnp.mean."
        )
    return -value, (state, info)


def _acceptance_rate(info: Any, dtype: Any) -> Array:
    accept_prob = _field(info, "accept_prob")
    if accept_prob is None:
        return jnp.full((), jnp.nan, dtype)
    return jnp.nan_to_num(jnp.asarray(accept_prob, dtype)).mean()


def _jump_of(info: Any) -> Array:
    fields = {name: _field(info, name) for name in ("position", "proposal", "accept_prob")}
    if missing := [name for name, value in fields.items() if value is None]:
        raise TypeError(
            f"The kernel's info has no {', '.join(missing)}, which the default objective needs. "
            "Report them, or pass an objective."
        )
    return jump(**fields)


def _field(info: Any, name: str) -> Any:
    return info.get(name) if isinstance(info, Mapping) else getattr(info, name, None)
