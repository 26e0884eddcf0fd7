"""What `sample_until` returns."""

import functools
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI
from jaxdiag._draws.holders import require_single_run
from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._sampling import advice, doubts, export, storage
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.forecast import forecast
from jaxdiag._sampling.notes import Notes
from jaxdiag._sampling.record import ALWAYS_NAN, NEVER, Record
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._sampling.tally import Info, Shapes, Tally, fingerprint_in, unpack
from jaxdiag._sampling.warming import Unfinished
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree, holds_tracers, is_concrete, to_host
from jaxdiag._util.words import plural, short_name, wrapped
from jaxdiag._verdict.findings import describe_batch
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import SamplerReport

# What a check of a run must say if the run did not end at a check that it passed or merely missed.
_OF_STOPS = {
    Stop.NON_FINITE: "The run met a NaN or infinite draw. Print it to see where.",
    Stop.ROUNDING: (
        "Rounding in the log density is as large as its changes, so the draws are biased. Set "
        "jax_enable_x64, or sample outside jit and vmap, where that is done for you."
    ),
    **dict.fromkeys(
        HALTS, "The run was stopped between two checks, so it has not passed one. Resume it."
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A run that has stopped. Print it for the reason, the sampler's warnings and what to do.

    Every diagnostic takes it in place of draws, and `sample_until` continues it. From `vmap` it is
    a batch, and `runs[i]` is one of them.

    Attributes:
        converged: whether the draws can be used: the criterion is met, none of them diverged
            (unless that was allowed), and the step shows no sign of being broken.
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
        unfinished, notes: a warm-up that was stopped, and what is no array. Both are internal.
        scores: positions and gradients for the score test, if it applies. They are internal.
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
    unfinished: Unfinished | None = None
    notes: Notes = field(default=Notes(), metadata={"static": True})
    scores: Array | None = None

    def __post_init__(self) -> None:
        # `jit` may hand a run the equal notes of another, and a pace is no part of that equality.
        if isinstance(self.num_steps, jax.core.Tracer) and self.notes.seconds_per_step is not None:
            object.__setattr__(self, "notes", replace(self.notes, seconds_per_step=None))

    def __len__(self) -> int:
        return _batch_shape(self)[0]

    def __getitem__(self, index: Any) -> "Run":
        batch = _batch_shape(self)
        if not holds_tracers(index):  # JAX would clamp an index that is out of range
            index = np.unravel_index(np.arange(np.prod(batch)).reshape(batch)[index], batch)
        with without_guards():
            return jax.tree.map(lambda leaf: leaf[index], self)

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
        return Info(as_jax(kept))

    @property
    def reliable(self) -> Array:
        """`converged` with nothing waived: no draw diverged, even if that was allowed."""
        convert = _converter(self)
        troubles = _in_any(self, (_divergences(self), _signs(self)))
        return jax.device_put(convert(self.converged) & ~troubles)

    @property
    def forecast(self) -> Array:
        """The total of steps at which the criterion is likely to be met, good to a factor of 2.

        It is `num_steps` once met, inf if the run is not getting closer, NaN from too few draws.
        """
        with without_guards():
            if not np.ndim(self.converged):
                return forecast(self)
            if holds_tracers(self):
                return jax.vmap(lambda run: run.forecast)(self)
            runs: Any = jax.device_get(self)
            return jax.device_put(np.stack([run.forecast for run in runs]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one `.npz` file for `load`. If that fails, an earlier file stays whole."""
        storage.write(os.fsdecode(path), storage.members_of(self))

    def to_arviz(
        self,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: bool = False,
        *,
        model: Any = None,
    ) -> Any:
        """An `InferenceData` (ArviZ 0.23) or a `DataTree` (1.x). It needs the extra `arviz`.

        A run of a NumPyro model also gives its observed data, and dimensions named after plates.

        Args:
            coords, dims: labels by dimension, and dimensions by variable, as ArviZ takes them.
            log_likelihood: add the pointwise log likelihood of a NumPyro model, for `az.loo`.
            model: its `numpyro_model`, for a run that has been saved, since no file holds code.
        """
        with without_guards():
            extras = export.of_model(self, model, log_likelihood)
            return export.to_arviz(self.draws, self.stats, _attributes(self), extras, coords, dims)

    def _hidden(self) -> PyTree:
        hidden = jax.tree.map(lambda x: (x & int(doubts.Doubt.HIDDEN)) > 0, _signs(self)[0])
        return _shapes(self).draw.split(hidden)

    def _warnings(self) -> tuple[str, ...]:
        """What the health checks found, in words."""
        shapes, (found, stuck) = _shapes(self), _signs(self)
        return tuple(doubts.describe(shapes.draw.split(found), shapes.position.split(stuck)))

    def _objections(self) -> dict[str, Any]:
        """What a saved file must tell a check beside the draws, as JSON."""
        report = self._sampler_report()
        counts = None if report.num_divergent is None else report.num_divergent.tolist()
        return {"faults": list(report.doubts), "num_divergent": counts}

    def _sampler_report(self) -> SamplerReport:
        convert = _converter(self)
        stop = convert(self.stop)
        words: tuple[str, ...] = ()
        has_ended_badly = functools.reduce(operator.or_, (stop == int(x) for x in _OF_STOPS))
        if not holds_tracers(self):
            words = (*self._warnings(), *filter(None, [_OF_STOPS.get(Stop(int(stop)))]))
        return SamplerReport(
            num_steps=convert(self.num_steps) * self.verdict.num_chains,
            num_divergent=_divergences(self),
            ebfmi=self.ebfmi,
            doubts=words,
            is_faulty=has_ended_badly | _in_any(self, _signs(self)),
        )


def fingerprint_of(run: Run) -> Any:
    """Each chain's copy of what `fingerprint.py` describes, or None from an earlier release."""
    packed = run.tally.packed
    return (
        None if packed is None else fingerprint_in(run.tally, _converter(run)(packed), _shapes(run))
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


def _batch_shape(run: Run) -> tuple[int, ...]:
    if not (shape := np.shape(run.converged)):
        raise TypeError("This is one run, not a batch of them. Its variables are in run.draws.")
    return shape


def _converter(run: Run) -> Callable[[Any], Any]:
    """Concrete runs are examined in NumPy, which compiles nothing."""
    return jnp.asarray if holds_tracers(run) else to_host


def _shapes(run: Run) -> Shapes:
    batch = np.shape(run.converged)
    position = coordinates(run.state, (*batch, run.verdict.num_chains))
    capacity = jax.tree.leaves(run.buffer)[0].shape[len(batch) + 1]
    return Shapes(
        Blocks.of(run.buffer, len(batch) + 2), Blocks.of(position, len(batch) + 1), capacity
    )


def _record(run: Run) -> Record | None:
    packed = run.tally.packed
    return None if packed is None else unpack(run.tally, _converter(run)(packed), _shapes(run))


def _clock(run: Run) -> tuple[Any, Any, Any]:
    """The first slot that is kept, the steps and the thinning."""
    num_steps, thin, num_draws = map(_converter(run), (run.num_steps, run.thin, run.num_draws))
    return num_steps // thin - num_draws, num_steps, thin


def _divergences(run: Run) -> Any:
    """Each chain's count among the draws that are kept, or in all steps if they ended the run."""
    convert, record = _converter(run), _record(run)
    if record is None:
        return run.tally.divergences(convert)
    first, *clock = _clock(run)
    return record.divergences_from(
        first * (convert(run.stop) != int(Stop.DIVERGENT)).astype(np.int32), *clock
    )


def _signs(run: Run) -> tuple[PyTree, PyTree]:
    """In `Blocks`, the `Doubt`s of each component of the draws, and the stuck coordinates."""
    record, shapes, axis = _record(run), _shapes(run), np.ndim(run.converged)
    if record is None:
        found = shapes.draw.join(
            jax.tree.map(lambda x: np.zeros(x.shape, np.int8), run.verdict.status)
        )
        moves = shapes.position.join(last_moves_in_buffer(run))
    else:
        found, moves = jax.tree.map(lambda x: x.max(axis=axis), record.doubts), record.last_move
    first_kept = doubts.first_kept_step(*_clock(run))
    return found, jax.tree.map(lambda x: doubts.stuck(x, first_kept), moves)


def _in_any(run: Run, flags: PyTree) -> Any:
    """For each run of a batch, whether any of its flags or counts is set."""
    found = np.zeros(np.shape(run.converged), bool)
    for leaf in jax.tree.leaves(flags):
        found = found | leaf.any(axis=tuple(range(found.ndim, leaf.ndim)))
    return found


def _require_fixed_length(run: Run, name: str) -> None:
    if isinstance(run.num_draws, jax.core.Tracer):
        raise TypeError(
            f"run.{name} has no fixed length under jit or vmap. Return the run, pass it to a "
            "diagnostic, or use run.buffer with run.num_draws."
        )
    require_single_run(run)


def _describe(run: Run) -> str:
    if np.ndim(run.converged):
        overview = describe_batch("runs", to_host(run.converged), "runs[i]")
        return "\n".join([overview, *_batch_warnings(run)])
    steps, stop = plural(int(run.num_steps), "step"), Stop(int(run.stop))
    ending = "Converged" if stop == Stop.CONVERGED else f"Not converged: {stop.in_words},"
    if run.unfinished is not None:
        steps = plural(int(run.unfinished.num_steps), "step")
        return f"{ending} after {steps} of warm-up. There are no draws yet. To go on, resume it."
    thinned = f", thinned by {int(run.thin):,}" if int(run.thin) > 1 else ""
    lines = [f"{ending} after {steps} ({run.verdict._extent()}{thinned})."]
    if stop == Stop.ROUNDING:
        return "\n".join([*lines, wrapped(_OF_STOPS[stop])])
    if stop == Stop.NON_FINITE:
        lines += _first_non_finite(run)
    with without_guards():
        return "\n".join([*lines, *advice.account_of(run)])


def _first_non_finite(run: Run) -> list[str]:
    record = _record(run)
    first = (
        run.tally.first_non_finite
        if record is None
        else _shapes(run).draw.split(record.first_non_finite)
    )
    steps = flatten(first, 1)
    is_absent = (steps == ALWAYS_NAN).all(axis=0)
    if (steps[:, ~is_absent] != NEVER).any():  # then these are not the cause
        steps = np.where(is_absent, NEVER, steps)
    steps = steps.clip(0)
    if (steps == NEVER).all():
        return []
    chain, component = np.unravel_index(steps.argmin(), steps.shape)
    name = short_name(Labels(first, 1)[component])
    affected = plural(int((steps != NEVER).any(axis=1).sum()), "chain")
    return [
        f"  The first was in {name}, chain {chain}, at step {steps.min():,}; {affected} affected."
    ]


def _batch_warnings(runs: Run) -> list[str]:
    ebfmi = None if runs.ebfmi is None else to_host(runs.ebfmi) < LOW_EBFMI
    troubles = {
        "divergences": _divergences(runs),
        f"an E-BFMI under {LOW_EBFMI}": ebfmi,
        "signs of a broken step": _signs(runs),
    }
    affected = {trouble: _in_any(runs, flags).sum() for trouble, flags in troubles.items()}
    return [f"Warning: {plural(int(n), 'run')} had {what}." for what, n in affected.items() if n]


def _attributes(run: Run) -> dict[str, Any]:
    """Only types that NetCDF can store, which rules out booleans and None."""
    report = run._sampler_report()
    per_chain = {"num_divergent": report.num_divergent, "ebfmi": run.ebfmi}
    return {
        "stop": Stop(int(run.stop)).name,
        "num_steps": int(run.num_steps),
        "thin": int(run.thin),
        **({"faults": "\n".join(report.doubts)} if report.doubts else {}),
        **{name: to_host(x) for name, x in per_chain.items() if x is not None},
    }
