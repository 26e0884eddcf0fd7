"""`sample` and `warm_up`: from a target to draws, or to a tuned kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._draws.holders import require_single_run
from jaxdiag._sampling.call import Call
from jaxdiag._sampling.inits import superchain_size, warn_unless_shared
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.until import options_for
from jaxdiag._storage.checkpoint import Checkpoint
from jaxdiag._util import options as checked
from jaxdiag._util.programs import is_eager
from jaxdiag._util.trees import PyTree, is_concrete, to_host
from jaxdiag._util.words import plural
from jaxdiag.criteria import Psrf
from jaxdiag.criteria._base import Criterion
from jaxdiag.criteria._many_chains import default_for
from jaxdiag.samplers._methods.fitting import Fitting, chains_of, superchains_for, warmup_of
from jaxdiag.samplers._methods.hmc import HmcParams, HmcState
from jaxdiag.samplers._methods.initialisation import (
    nan_unless,
)
from jaxdiag.samplers._methods.metric_choice import METRICS
from jaxdiag.samplers._methods.nuts import MAX_TREE_DEPTH, NutsStep

# Chains that have not met in a whole warm-up may take long trees to nowhere for hours.
_MAX_UNSETTLED = 2000
_MAX_UNSETTLED_IN_LOCKSTEP = 48  # it cannot pass, but these show what is wrong
_FEWEST_IN_LOCKSTEP = 32  # steps; the ESS of fewer is too high
_MOST_IN_LOCKSTEP = 400  # for the default criterion, which a sound kernel meets far sooner
# The lower tail of a scale mixes slowly, and a short run that has missed it overrates its ESS.
_FEWEST_DRAWS_WITH_EFFECTS = 3000


def sample(
    key: Array | int,
    target: Any,
    initial_positions: PyTree = None,
    criterion: Criterion | None = None,
    *,
    num_chains: int | None = None,
    method: str = "auto",
    target_acceptance_rate: float | None = None,
    max_warmup: int = 2000,
    metric: str = "auto",
    max_tree_depth: int = MAX_TREE_DEPTH,
    recentre: bool = True,
    initial_values: Mapping[str, Any] | str | None = None,
    forward_mode: bool = False,
    resume: Run | None = None,
    **options: Any,
) -> Run:
    """Warm up until the sampler has settled, then sample until `criterion` is met.

    NUTS needs the extra `blackjax`. It works under `jit` and `vmap`. Print the run for its verdict.

    Args:
        key: a key, or an integer seed.
        target: the log density of one unconstrained position, a `numpyro_model` or a `pymc_model`.
            It is read anew at each call, and new data of the same shapes compile nothing.
        initial_positions: a pytree of unconstrained starts, with chains first. Spread them widely.
            A model needs none.
        num_chains: by default as many as `initial_positions` has, or 4.
        method: `"nuts"`, or `"lockstep"`, which suits an accelerator and is `"auto"` from 128
            chains on. Its default criterion is `ManyChains`, first checked after 32 steps.
        target_acceptance_rate: with None, a divergence or a funnel makes it drop the draws, shorten
            the step and sample again, up to three times. A number fixes the rate. If they remain,
            the run stops as `Stop.DIVERGENT` or `Stop.FUNNEL`, and is not `converged`.
            `allow_divergences=True` waives both, and the retries.
        max_warmup, metric, max_tree_depth: the `max_steps` and the other options of `warm_up`.
        recentre: whether the warm-up chooses how far a model's group effects are centred. Starts
            and draws are always those of the model as it is written.
        initial_values: for a model, `"prior"`, or a dict of constrained values for some sites,
            around which the chains are spread.
        forward_mode: differentiate in forward mode, as a density with a `while_loop` needs.
        resume: an earlier run to continue. Pass the same other arguments again.
        options: those of `sample_until`. Here the defaults are `give_up=True`,
            `on_interrupt="return"`, `max_steps=2000` if the warm-up has not settled, and with
            recentred effects a `min_steps` that gives 3,000 draws.

    Returns:
        A `Run`, with its `warmup` and `num_gradients`. If float32 rounds the log density too
        coarsely, the run is made in float64, and holds NumPy arrays.

    Raises:
        ValueError: if the density or its gradient is not finite at a start, or if float64 is no
            cure for rounding. Under `jit` the run stops as `Stop.NON_FINITE` or `Stop.ROUNDING`.

    >>> def logdensity(x):
    ...     return -jnp.sum((x - 3) ** 2) / 2
    >>> run = jd.sample(jax.random.key(0), logdensity, jnp.linspace(-2, 2, 4))
    >>> bool(run.converged), round(float(run.draws.mean()))
    (True, 3)
    """
    options |= {name: x for name, x in locals().items() if name in _OWN_OPTIONS}
    return fitting_for("sample", key, initial_positions, criterion, options).on(target)[0]


_OWN_OPTIONS = sample.__kwdefaults__ or {}


def fitting_for(
    function: str, key: Any, positions: PyTree, criterion: Criterion | None, options: dict[str, Any]
) -> Fitting:
    """For a `function` that takes the options of `sample`."""
    own = SimpleNamespace(**{name: options.get(name, x) for name, x in _OWN_OPTIONS.items()})
    given = {name: x for name, x in options.items() if name not in _OWN_OPTIONS}
    if (resume := own.resume) is None:
        num_chains = chains_of(positions, own.num_chains)
        superchains = superchains_for(own.method, num_chains, criterion)
        if superchains and own.method == "auto" and is_eager() and given.get("checkpoint"):
            stored = Checkpoint(given["checkpoint"]).peek()  # a run goes on as it began
            superchains = getattr(stored, "num_superchains", superchains)
        if not superchains:
            warn_unless_shared(
                positions, superchain_size(criterion, num_chains), "initial_positions", 4
            )
    elif isinstance(resume, Run) and resume.warmup is not None:
        require_single_run(resume)
        num_chains, superchains = resume.verdict.num_chains, resume.num_superchains
        if own.method not in ("auto", resume.method):
            raise ValueError(f"The run being continued used {resume.method}. Leave method out.")
    else:
        raise TypeError("resume is not a Run of sample. Pass what an earlier call returned.")

    defaults: dict[str, Any] = {
        "give_up": True,
        "on_interrupt": "return" if is_eager() else "raise",
    }
    if superchains:
        defaults["min_steps"] = _FEWEST_IN_LOCKSTEP
        if criterion is None and "min_steps" not in given:
            defaults["max_steps"] = _MOST_IN_LOCKSTEP
    chosen = options_for(function, default_for(criterion, superchains), defaults | given)
    chosen = replace(chosen, is_lockstep=bool(superchains))
    if "max_steps" not in given:
        most = _MAX_UNSETTLED_IN_LOCKSTEP if superchains else _MAX_UNSETTLED
        chosen = chosen.with_schedule(max_unsettled=most)
    first_check = None
    if "min_steps" not in given:
        first_check = max(int(chosen.schedule.min_steps), _FEWEST_DRAWS_WITH_EFFECTS // num_chains)
    tuning = own.max_warmup, own.target_acceptance_rate, own.max_tree_depth
    return Fitting(
        call=Call(chosen),
        warmup=warmup_of("max_warmup", *tuning, not chosen.allow_divergences, superchains),
        metric=checked.choice("metric", own.metric, METRICS),
        key=checked.key(key),
        positions=positions,
        num_chains=num_chains,
        resume=resume,
        recentre=checked.flag("recentre", own.recentre),
        min_steps_with_effects=first_check,
        reading={
            "initial_values": own.initial_values,
            "forward_mode": checked.flag("forward_mode", own.forward_mode),
        },
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class WarmUp:
    """What `sample_until` takes as `step`, `state` and `params`, and what it cost to get them.

    Attributes:
        num_steps: the steps that each chain took.
        num_gradients: the gradients of all chains.
        settled: whether the chains met and the metric ceased to change within `max_steps`.
    """

    step: NutsStep = field(metadata={"static": True})
    state: HmcState
    params: HmcParams
    num_steps: Array
    num_gradients: Array
    settled: Array

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "WarmUp(<abstract>)"
        settled = to_host(self.settled)
        if settled.ndim:
            return f"{settled.sum():,} of {plural(settled.size, 'warm-up')} settled."
        return (
            f"The warm-up {'settled after' if settled else 'did not settle in'} "
            f"{plural(int(self.num_steps), 'step')} "
            f"({plural(int(self.num_gradients), 'gradient')})."
        )


def warm_up(
    key: Array | int,
    logdensity_fn: Callable[[PyTree], Array],
    initial_positions: PyTree,
    *,
    target_acceptance_rate: float = 0.8,
    max_steps: int = 2000,
    metric: str = "auto",
    max_tree_depth: int = MAX_TREE_DEPTH,
) -> WarmUp:
    """Adapt BlackJAX's NUTS until its metric has settled. Needs the extra `blackjax`.

    The chains pool their draws and gradients to estimate the metric, but never their positions.

    Args:
        logdensity_fn: the log density of one unconstrained position.
        initial_positions: a pytree with chains first. Spread them widely.
        target_acceptance_rate: higher means shorter steps and fewer divergences.
        max_steps: if the result has not `settled` by then, the kernel is valid, but may be slow.
        metric: `"diagonal"`, `"low_rank"` with 32 directions, or `"dense"`. `"auto"` uses as
            many directions as save time.
        max_tree_depth: a trajectory has fewer than `2**max_tree_depth` steps.

    Returns:
        A `warm` for `sample_until(key, warm.step, warm.state, params=warm.params)`, which also has
        `num_steps`, `num_gradients` and `settled`.
    """
    # It is a run of no steps, so the criterion only has to be quick to compile.
    options = options_for("warm_up", Psrf(upper=False), {"capacity": 8})
    call = Call(options.with_schedule(max_steps=0, max_unsettled=0))
    metric = checked.choice("metric", metric, METRICS)
    warmup = warmup_of("max_steps", max_steps, target_acceptance_rate, max_tree_depth, False)
    num_chains = chains_of(initial_positions, None)
    run, density = Fitting(
        call, warmup, metric, checked.key(key), initial_positions, num_chains
    ).on(logdensity_fn)
    state, report = run.state, run.warmup
    if not is_eager():
        is_fine = run.stop != int(Stop.ROUNDING)
        state = nan_unless(is_fine, state)
        report = report._replace(settled=report.settled & is_fine)
    is_widened = state.logdensity.dtype == np.float64 and not jax.enable_x64.value
    return WarmUp(
        NutsStep(density, warmup.max_tree_depth, is_widened), state, run.params, *report[:3]
    )
