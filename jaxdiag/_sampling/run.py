"""What `sample_until` returns."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI
from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import without_guards
from jaxdiag._sampling import doubts, export
from jaxdiag._sampling.record import NEVER, Record
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.tally import Info, Tally, unpack
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree, holds_tracers, is_concrete, to_host
from jaxdiag._util.words import plural, short_name, wrapped
from jaxdiag._verdict.findings import describe_batch
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import SamplerReport


class Stop(enum.IntEnum):
    """Why a run ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    DIVERGENT = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A finished run. Print it for the reason it stopped and the sampler's warnings.

    Every diagnostic takes it in place of draws, and `sample_until` continues it.

    Attributes:
        converged: whether the criterion was met. Divergences do not change it: see `reliable`.
        stop: a `Stop` code.
        verdict: the last check, which was of exactly `draws`.
        num_steps: the steps that each chain took.
        thin: the steps between stored draws.
        state, params: the sampler's last state, and the parameters that it was given.
        buffer, num_draws: `(chain, capacity, *event)` leaves, and how many draws are in use.
        info: each chain's mean of the scalar fields of the sampler's `info`, over all steps.
        ebfmi: each chain's E-BFMI over all steps, or None if `info` has no `energy`. It is NaN
            for a sampler to which it does not apply.
        num_divergent: each chain's divergences, or None if the sampler reports none.
        tally: what `stats`, `reliable` and continuing need. Its layout is internal.
        warmup: the warm-up's `num_steps`, `num_gradients` and `settled`, or None if not known.
        num_gradients: the gradients of all chains in every phase, or None if not known.
    """

    converged: Array
    stop: Array
    verdict: Verdict
    num_steps: Array
    thin: Array
    state: Any
    params: Any
    buffer: PyTree
    num_draws: Array
    info: Info
    ebfmi: Array | None
    num_divergent: Array | None
    tally: Tally
    # Users store the leaves, so later fields are None, which has none, for the earlier functions.
    # The defaults also serve pickles that lack these attributes.
    warmup: Any = None
    num_gradients: Array | None = None

    def __bool__(self) -> bool:
        # Otherwise `if run:` would always hold.
        return bool(self.converged)

    def __repr__(self) -> str:
        return _describe(self) if is_concrete(self) else "Run(<abstract>)"

    @property
    def draws(self) -> PyTree:
        """The buffer cut to length, as `(chain, draw, *event)` leaves."""
        _require_fixed_length(self, "draws")
        with without_guards():
            return jax.tree.map(lambda leaf: leaf[:, : int(self.num_draws)], self.buffer)

    @property
    def stats(self) -> Info:
        """The scalar fields of `info` and the `logdensity` at each of `draws`, as `(chain, draw)`.

        They are not judged. A divergence in a step that thinning dropped marks the next draw.
        """
        _require_fixed_length(self, "stats")
        end = int(self.num_steps) // int(self.thin)
        columns = {} if (record := _record(self)) is None else record.stats
        kept = {name: x[:, end - int(self.num_draws) : end] for name, x in columns.items()}
        return Info(jax.device_put(kept))

    @property
    def reliable(self) -> Array:
        """Whether the run has converged, has no divergences, and shows no sign of a broken step.

        The commonest is a floating-point coordinate of the sampler's position that never moves.
        """
        convert = _converter(self)
        troubles = jax.tree.leaves((self.tally.divergences(convert), _signs(self)))
        result = convert(self.converged)
        for flags in troubles:
            result = result & ~flags.any(axis=tuple(range(result.ndim, flags.ndim)))
        return jax.device_put(result)

    def to_arviz(self) -> Any:
        """An `InferenceData` (ArviZ 0.23) or a `DataTree` (1.x). It needs the extra `arviz`."""
        return export.to_arviz(self.draws, self.stats, _attributes(self))

    def _hidden(self) -> PyTree:
        return jax.tree.map(lambda x: (x & int(doubts.Doubt.HIDDEN)) > 0, _signs(self)[0])

    def _sampler_report(self) -> SamplerReport:
        convert = _converter(self)
        return SamplerReport(
            num_steps=convert(self.num_steps) * self.verdict.num_chains,
            num_divergent=self.tally.divergences(convert),
            ebfmi=self.ebfmi,
            doubts=() if holds_tracers(self) else tuple(doubts.describe(*_signs(self))),
        )


def last_moves_in_buffer(run: Run) -> PyTree:
    """For a run of the first release, which kept no moves: those of draws that are its position."""
    convert, batch = _converter(run), np.shape(run.converged)
    position = coordinates(run.state, (*batch, run.verdict.num_chains))
    draws = dict(jax.tree.leaves_with_path(run.buffer))

    def last_move(path: Any, now: Any) -> Any:
        stored, axis = draws.get(path), len(batch) + 1
        moved = np.ones(now.shape, bool)
        if stored is not None and stored.shape[:axis] + stored.shape[axis + 1 :] == now.shape:
            stored, slots = convert(stored), np.arange(stored.shape[axis], dtype=np.int32)
            in_use = slots.reshape(*[1] * axis, -1) < convert(run.num_draws)[..., None, None]
            differs = stored != stored[(slice(None),) * axis + (slice(1),)]
            moved = (differs & doubts.aligned(in_use, differs)).any(axis=axis)
        return moved.astype(np.int32) * doubts.aligned(convert(run.num_steps), moved) - 1

    return jax.tree.map_with_path(last_move, position)


def _converter(run: Run) -> Callable[[Any], Any]:
    """Concrete runs are examined in NumPy, which compiles nothing."""
    return jnp.asarray if holds_tracers(run) else to_host


def _record(run: Run) -> Record | None:
    packed = run.tally.packed
    if packed is None:
        return None
    capacity = jax.tree.leaves(run.buffer)[0].shape[packed.ndim - 1]
    return unpack(run.tally, _converter(run)(packed), run.state, run.verdict.status, capacity)


def _signs(run: Run) -> tuple[PyTree, PyTree]:
    """The `Doubt`s of each component of the draws, and the coordinates that are stuck."""
    convert, record, axis = _converter(run), _record(run), np.ndim(run.converged)
    num_steps, thin, num_draws = map(convert, (run.num_steps, run.thin, run.num_draws))
    # The first step does not count, unless it is the only one: NumPyro's warm-up is part of it.
    first_kept = ((num_steps // thin - num_draws) * thin + 1).clip(max=num_steps - 1)
    if record is None:
        found = jax.tree.map(lambda x: np.zeros(x.shape, np.int8), run.verdict.status)
    else:
        found = jax.tree.map(lambda x: x.max(axis=axis), record.doubts)
    moves = last_moves_in_buffer(run) if record is None else record.last_move
    return found, jax.tree.map(lambda x: doubts.stuck(x, first_kept), moves)


def _require_fixed_length(run: Run, name: str) -> None:
    if isinstance(run.num_draws, jax.core.Tracer):
        raise TypeError(
            f"run.{name} has no fixed length under jit or vmap. Return the run, pass it to a "
            "diagnostic, or use run.buffer with run.num_draws."
        )
    require_single_run(run)


def _describe(run: Run) -> str:
    if np.ndim(run.converged):
        return "\n".join([describe_batch("runs", to_host(run.converged)), *_batch_warnings(run)])
    steps, stop = plural(int(run.num_steps), "step"), Stop(int(run.stop))
    headline = {
        Stop.CONVERGED: f"Converged after {steps}",
        Stop.MAX_STEPS: f"Not converged: stopped at max_steps, after {steps}",
        Stop.NON_FINITE: f"Not converged: stopped by a NaN or infinite draw, after {steps}",
        Stop.DIVERGENT: f"Not converged: stopped by divergences, after {steps}",
    }[stop]
    thinned = f", thinned by {int(run.thin):,}" if int(run.thin) > 1 else ""
    lines = [f"{headline} ({run.verdict._extent()}{thinned})."]
    if stop == Stop.NON_FINITE:
        lines += _first_non_finite(run)
    lines += run.verdict._findings()
    if run.warmup is not None:
        lines += map(wrapped, run.warmup._remarks(run))
    if stop == Stop.MAX_STEPS and not flatten(run._hidden()).any():
        room = " Raise capacity too if the ESS is near the number of stored draws, its limit."
        lines.append(wrapped(f"To go on, resume it with a higher max_steps.{room * bool(thinned)}"))
    return "\n".join([*lines, *map(wrapped, run._sampler_report().warnings())])


def _first_non_finite(run: Run) -> list[str]:
    first = (_record(run) or run.tally).first_non_finite
    steps = flatten(first, 1)
    if (steps == NEVER).all():
        return []
    chain, component = np.unravel_index(steps.argmin(), steps.shape)
    name = short_name(Labels(first, 1)[component])
    affected = plural(int((steps != NEVER).any(axis=1).sum()), "chain")
    return [
        f"  The first was in {name}, chain {chain}, at step {steps.min():,}; {affected} affected."
    ]


def _batch_warnings(runs: Run) -> list[str]:
    counts, ebfmi = runs.tally.divergences(to_host), runs.ebfmi
    troubles = {
        "divergences": [] if counts is None else [counts],
        f"an E-BFMI under {LOW_EBFMI}": [] if ebfmi is None else [to_host(ebfmi) < LOW_EBFMI],
        "signs of a broken step": jax.tree.leaves(_signs(runs)),
    }
    size = np.size(runs.converged)
    affected = {
        trouble: np.any([x.reshape(size, -1).any(axis=1) for x in flags], axis=0).sum()
        for trouble, flags in troubles.items()
    }
    return [f"Warning: {plural(n, 'run')} had {trouble}." for trouble, n in affected.items() if n]


def _attributes(run: Run) -> dict[str, Any]:
    """Only types that NetCDF can store, which rules out booleans and None."""
    per_chain = {"num_divergent": run.tally.divergences(to_host), "ebfmi": run.ebfmi}
    return {
        "stop": Stop(int(run.stop)).name,
        "num_steps": int(run.num_steps),
        "thin": int(run.thin),
        **{name: to_host(x) for name, x in per_chain.items() if x is not None},
    }
