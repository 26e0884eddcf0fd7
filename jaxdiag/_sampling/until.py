"""`sample_until`, and its options for the functions that are built on it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jax import Array

from jaxdiag._sampling.call import Call
from jaxdiag._sampling.options import Options
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.sampler import Observe, Step, Target
from jaxdiag._storage.checkpoint import digest_of_start
from jaxdiag._util import options as checked
from jaxdiag._util.programs import is_eager
from jaxdiag._util.traced import digest
from jaxdiag._util.trees import in_float64
from jaxdiag.criteria._base import Criterion


def sample_until(
    key: Array | int,
    step: Step,
    state: Any,
    criterion: Criterion | None = None,
    *,
    params: Any = None,
    observe: Observe | None = None,
    variables: str | Sequence[str] | None = None,
    min_steps: int = 100,
    max_steps: int = 100_000,
    growth: float = 1.5,
    capacity: int | None = None,
    discard: float | None = None,
    allow_divergences: bool = False,
    progress: bool = False,
    give_up: bool = False,
    max_time: float | None = None,
    on_interrupt: str = "raise",
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
) -> Run:
    """Take steps until the draws meet `criterion`. Under `jit` it is one compiled loop.

    Args:
        key: a key or an integer seed. Step `i` gets `fold_in(key, i)`.
        step: `step(key, state) -> (state, info)`, which advances all chains. See `vmap_chains`.
        state: the first state, or a `Run` to continue. To continue with the chains of an
            uninterrupted run, pass the same other arguments again; only `params` is remembered.
            Only they may change: a step that computes something else is refused.
        criterion: by default `Thorough(alpha=0.01)`, with the score test if the state has
            `position` and `logdensity_grad`.
        params: passed to `step` as a third argument. New values do not compile anew.
        observe: `observe(state, info)` picks what to store and check, with chains first. By
            default that is `state.position`, or `state` if it has none.
        variables: store only these, with the patterns of `summary`, in a dict by name. The rest of
            the sampler's own position must still mix.
        min_steps, growth, max_steps: check at `min_steps`, each time the run has grown by the
            factor `growth`, and at `max_steps`, which counts the steps of a continued run too.
            Frequent checks make a lucky pass more likely.
        capacity: the most draws to store per chain. A full buffer keeps every second draw. By
            default the chains share 8,000, or twice what the criterion needs.
        discard: the leading share of the stored draws to leave out, as warm-up. With None, a
            warm-up that the criterion's tests find is left out.
        allow_divergences: let the run converge although kept draws diverged.
        progress: show a live bar on standard error, with the time left.
        give_up: stop as `Stop.STALLED` once it is clear that `max_steps` will not be enough.
        max_time: stop as `Stop.TIME_LIMIT` this many seconds after the call.
        on_interrupt: Ctrl-C ends the run as `Stop.INTERRUPTED`. `"raise"` then gives a
            `KeyboardInterrupt` whose `.run` has the draws, and `"return"` only warns.
        checkpoint: a path that the run is saved to every `checkpoint_every` seconds, and at the
            end. If the file exists, the run continues from it.

    The last three need the host, so under `jit` or `vmap` they raise an error.

    >>> def step(key, x):
    ...     return 0.5 * x + jax.random.normal(key, x.shape), None
    >>> run = jd.sample_until(jax.random.key(0), step, jnp.linspace(-3, 3, 4))
    >>> bool(run.converged), bool(jd.ess_bulk(run.draws) >= 400)
    (True, True)
    """
    call = Call(Options.of(criterion, locals()))
    if isinstance(state, Run) and params is None:
        params = state.params

    def inputs() -> dict[str, Any]:
        paths = jax.tree.leaves_with_path(params)
        found = {f"data:params{jax.tree_util.keystr(path)}": digest(x) for path, x in paths}
        return found if isinstance(state, Run) else found | digest_of_start(state)

    def sample() -> Run:
        return call.sample(checked.key(key), step, state, params, Target(inputs))

    # The step of a `warm_up` that rounding has driven to float64.
    if getattr(step, "needs_float64", False) and is_eager() and not jax.enable_x64.value:
        return call.carry_out(lambda: in_float64(sample))
    return call.carry_out(sample)


def options_for(function: str, criterion: Criterion | None, given: Mapping[str, Any]) -> Options:
    """For a `function` that takes the options of `sample_until`."""
    defaults = {k: x for k, x in (sample_until.__kwdefaults__ or {}).items() if k != "params"}
    if unknown := sorted(given.keys() - defaults.keys()):
        raise TypeError(
            f"{function} has no option {unknown[0]!r}. Beside its own, it takes those of "
            f"sample_until: {', '.join(sorted(defaults))}."
        )
    return Options.of(criterion, defaults | dict(given))
