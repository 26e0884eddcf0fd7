"""What `sample_until` returns."""

import functools
import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from jaxdiag._draws.holders import require_single_run
from jaxdiag._draws.selection import picked
from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._sampling import export, health, text
from jaxdiag._sampling.blocks import shaped_like
from jaxdiag._sampling.fingerprint import Fingerprint
from jaxdiag._sampling.forecast import forecast
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.statistics import Statistics
from jaxdiag._sampling.stop import OBJECTIONS, Stop, StopCodes
from jaxdiag._storage import format
from jaxdiag._summary import Summary, summary
from jaxdiag._util.labels import Labels
from jaxdiag._util.programs import is_on_one_cpu
from jaxdiag._util.trees import PyTree, holds_tracers, in_numpy, is_concrete, to_host
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import SamplerReport, are_too_many


class Info(dict[str, Array]):
    """The sampler's scalar fields, by key or by attribute."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"The sampler reports no {name!r}, only {sorted(self)}.")
        return self[name]


jax.tree_util.register_pytree_with_keys(
    Info,
    lambda info: ([(jax.tree_util.DictKey(k), info[k]) for k in sorted(info)], tuple(sorted(info))),
    lambda names, means: Info(zip(names, means, strict=True)),
)


class Unfinished(NamedTuple):
    """A warm-up that was stopped after `num_steps`."""

    adaptation: Any
    num_steps: Any


@dataclass(frozen=True, eq=False)
class Metadata:
    """What is no array. They are equal unless they contradict, so a loaded run equals its original.

    Attributes:
        seconds_per_step: it is not compared, or no two runs could be stacked.
        model: what `to_arviz` needs of a model. It is code, so no file or pickle holds it.
        num_superchains: those of a lockstep run.
    """

    seconds_per_step: float | None = None
    max_tree_depth: int | None = None
    model: Any = None
    num_superchains: int | None = None

    def after(self, earlier: "Metadata") -> "Metadata":
        """With its gaps filled from the `earlier`."""
        return replace(earlier, **{name: x for name, x in vars(self).items() if x is not None})

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Metadata):
            return False
        names = "max_tree_depth", "model", "num_superchains"
        pairs = ((getattr(self, name), getattr(other, name)) for name in names)
        return all(own is None or theirs is None or own == theirs for own, theirs in pairs)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> Any:
        return Metadata, (self.seconds_per_step, self.max_tree_depth, None, self.num_superchains)


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A run that has stopped. Print it for the reason, the sampler's warnings and what to do.

    Every diagnostic takes it in place of draws, and `sample_until` continues it. From `vmap` or
    `sample_many` it is a batch: diagnostics then add its axes, and `runs[i]` is one of them.

    Attributes:
        converged: whether the draws can be used: the criterion is met, none of them diverged
            (unless that was allowed), and the step shows no sign of being broken.
        stop: a `Stop` code, which prints as its name.
        verdict: the last check, which was of exactly `draws`.
        num_steps: the steps that each chain took.
        thin: the steps between stored draws.
        state, params: the sampler's last state, and the parameters that it was given.
        buffer, num_draws: `(chain, capacity, *event)` leaves, and how many draws are in use.
        info: each chain's mean of the scalar fields of the sampler's `info`, over all steps.
        ebfmi: each chain's E-BFMI over all steps, or None if `info` has no `energy`. It is NaN
            for a sampler to which it does not apply.
        num_divergent: each chain's divergences, or None if the sampler reports none.
        warmup: the warm-up's `num_steps`, `num_gradients` and `settled`, or None if not known.
        num_gradients: the gradients of all chains in every phase, or None if not known.
        statistics, faults, fingerprint, unfinished, metadata: internal, for `stats` and resuming.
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
    statistics: Statistics
    faults: Array
    fingerprint: Fingerprint = None  # type: ignore[assignment]
    warmup: Any = None
    num_gradients: Array | None = None
    unfinished: Unfinished | None = None
    metadata: Metadata = field(default=Metadata(), metadata={"static": True})

    def __post_init__(self) -> None:
        # `jit` may hand a run the equal metadata of another, and a pace is no part of equality.
        if isinstance(self.num_steps, jax.core.Tracer) and self.metadata.seconds_per_step:
            object.__setattr__(self, "metadata", replace(self.metadata, seconds_per_step=None))

    def __len__(self) -> int:
        return _batch_shape(self)[0]

    def __getitem__(self, index: Any) -> Any:
        """A variable's draws by its name, or runs of a batch by their index."""
        if isinstance(index, str):
            _require_one_for_name(self, index)
            return _named(self.draws, index)
        batch = _batch_shape(self)
        if not holds_tracers(index):  # JAX would clamp an index that is out of range
            index = np.unravel_index(np.arange(np.prod(batch)).reshape(batch)[index], batch)
        with without_guards():
            if holds_tracers((self, index)) or not is_on_one_cpu(self):
                return jax.tree.map(lambda leaf: leaf[index], self)
            return as_jax(jax.tree.map(lambda leaf: leaf[index], in_numpy(self)))  # no compiling

    def __bool__(self) -> bool:
        # Otherwise `if run:` would always hold.
        return bool(self.converged)

    def __repr__(self) -> str:
        return text.describe(self) if is_concrete(self) else "Run(<abstract>)"

    def _repr_html_(self) -> str | None:
        return text.as_page(self) if is_concrete(self) else None

    @property
    def method(self) -> str | None:
        """Which one `sample` used, "nuts" or "lockstep". It is None for any other run."""
        return self.warmup and ("nuts" if self.num_superchains is None else "lockstep")

    @property
    def num_superchains(self) -> int | None:
        """Those of a lockstep run."""
        return self.metadata.num_superchains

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
        end = int(self.num_steps) // max(int(self.thin), 1)
        columns = in_numpy(self.statistics.stats)
        kept = {name: x[:, end - int(self.num_draws) : end] for name, x in columns.items()}
        return Info(as_jax(kept))

    @property
    def reliable(self) -> Array:
        """`converged` with nothing waived: no divergence and no funnel, even if allowed."""
        troubles = self._in_any((self._has_diverged(), self._funnels(), self._health()))
        return jax.device_put(_readable(self, self.converged) & ~troubles)

    @property
    def forecast(self) -> Array:
        """The total of steps at which the criterion is likely to be met, good to a factor of 2.

        It is `num_steps` once met, inf if the run is not getting closer, NaN from too few draws.
        """
        with without_guards():
            if not np.ndim(self.converged):
                is_blank = not (holds_tracers(self) or to_host(self.num_steps))
                return jax.device_put(np.float32(np.nan)) if is_blank else forecast(self)
            if holds_tracers(self):
                return jax.vmap(lambda run: run.forecast)(self)
            runs: Any = jax.device_get(self)
            return jax.device_put(np.stack([run.forecast for run in runs]))

    def summary(self, **options: Any) -> Summary:
        """`jd.summary` of its draws, with the same options."""
        return summary(self, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one `.npz` file for `load`. If that fails, an earlier file stays whole."""
        format.save(path, format.members_of_run(self))

    def to_arviz(
        self,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: bool = False,
        *,
        posterior_predictive: bool = False,
        model: Any = None,
    ) -> Any:
        """An `InferenceData` (ArviZ 0.23) or a `DataTree` (1.x). It needs the extra `arviz`.

        A run of a model also gives its data, and its own dimensions or those of its plates.

        Args:
            coords, dims: labels by dimension, and dimensions by variable, as ArviZ takes them.
            log_likelihood: add a model's pointwise log likelihood, for `az.loo`.
            posterior_predictive: add data that the model simulates from each draw.
            model: the target, for a run that has been saved, since no file holds code.
        """
        require_single_run(self)
        with without_guards():
            extras = export.of_model(self, model, log_likelihood, posterior_predictive)
            return export.to_arviz(self, extras, coords, dims)

    def _stats_beside_buffer(self) -> dict[str, Array]:
        """`stats` for a traced run: as long as the buffer, with each at the place of its draw."""
        first, *_ = _clock(self)
        return {name: jnp.roll(x, -first, axis=1) for name, x in self.statistics.stats.items()}

    def _hidden(self) -> PyTree:
        is_hidden = (_readable(self, self.faults) & int(health.Fault.HIDDEN)) > 0
        return shaped_like(self.verdict.status, is_hidden)

    def _warnings(self) -> tuple[str, ...]:
        """What the health checks found, in words."""
        position = coordinates(self.state, (self.verdict.num_chains,))
        labels = Labels(self.verdict.status), Labels(position, 1)
        unmixed = [name for name, x in (self.statistics.unmixed or {}).items() if to_host(x)]
        return tuple(health.describe(*self._health(), *labels, unmixed))

    def _sampler_report(self) -> SamplerReport:
        stop, num_steps = _readable(self, (vars(self)["stop"], self.num_steps))
        words: tuple[str, ...] = ()
        has_ended_badly = functools.reduce(operator.or_, (stop == int(x) for x in OBJECTIONS))
        if not holds_tracers(self):
            words = (*self._warnings(), *filter(None, [OBJECTIONS.get(Stop(int(stop)))]))
        return SamplerReport(
            num_steps=num_steps * self.verdict.num_chains,
            num_divergent=self._divergences(),
            ebfmi=self.ebfmi,
            faults=words,
            is_faulty=has_ended_badly
            | self._in_any((self._health(), _readable(self, self.statistics.unmixed))),
            is_lockstep=self.num_superchains is not None,
        )

    def _has_diverged(self) -> Any:
        """Whether the kept draws did so too often, or None if the sampler does not tell."""
        if (counts := self._divergences()) is None:
            return None
        num_steps = _readable(self, self.num_steps) * self.verdict.num_chains
        return are_too_many(counts, num_steps, self.num_superchains is not None)

    def _divergences(self) -> Any:
        """Each chain's count among the kept draws, or in all steps if they ended the run."""
        first, *clock = _clock(self)
        first = first * (_readable(self, self.stop) != int(Stop.DIVERGENT)).astype(np.int32)
        statistics = self.statistics._replace(scores=None)
        return _readable(self, statistics).divergences_from(first, *clock)

    def _health(self) -> tuple[Any, Any]:
        """The `Fault`s of each component of the draws, and the coordinates that are stuck."""
        faults, last_move = _readable(self, (self.faults, self.statistics.last_move))
        return faults & ~np.int8(health.Fault.FUNNEL), health.stuck(last_move, *_clock(self))

    def _funnels(self) -> Any:
        """For each component. They are no fault of the step, and are waived with divergences."""
        return (_readable(self, self.faults) & int(health.Fault.FUNNEL)) > 0

    def _in_any(self, flags: PyTree) -> Any:
        """For each run of a batch, whether any of its flags or counts is set."""
        found = np.zeros(np.shape(self.converged), bool)
        for leaf in jax.tree.leaves(flags):
            found = found | leaf.any(axis=tuple(range(found.ndim, leaf.ndim)))
        return found


def _stop_of(run: Run) -> Any:
    codes = vars(run)["stop"]
    if not isinstance(codes, jax.Array | np.ndarray | np.generic) or holds_tracers(codes):
        return codes
    with without_guards():
        return to_host(codes).view(StopCodes)


def _set_stop(run: Run, codes: Any) -> None:
    vars(run)["stop"] = as_jax(np.asarray(codes)) if isinstance(codes, StopCodes) else codes


# Users read `stop` with its names, while the leaf stays a plain array.
_FIELDS = [x.name for x in fields(Run) if x.name != "metadata"]
Run.stop = property(_stop_of, _set_stop)  # type: ignore[assignment]
jax.tree_util.register_pytree_with_keys(
    Run,
    lambda run: ([(GetAttrKey(name), vars(run)[name]) for name in _FIELDS], (run.metadata,)),
    lambda static, parts: Run(*parts, *static),  # type: ignore[call-arg]
)


def _named(draws: PyTree, name: str) -> Any:
    if isinstance(draws, Mapping) and name in draws:
        return draws[name]
    try:
        found = picked(draws, [name], 2)
    except ValueError as error:
        raise KeyError(str(error)) from None
    return found.get(name, found)


def _require_one_for_name(run: Run, name: str) -> None:
    if shape := np.shape(run.converged):
        raise ValueError(
            f"This is a batch of runs, of shape {shape}, whose draws differ in length. Use "
            f"runs[i][{name!r}] for those of one, or runs.summary().mean[{name!r}] for all means."
        )


def _readable(run: Run, parts: PyTree) -> PyTree:
    """Concrete runs are examined in NumPy, which compiles nothing."""
    return parts if holds_tracers(run) else in_numpy(parts)


def _clock(run: Run) -> tuple[Any, Any, Any]:
    """The first slot that is kept, the steps and the thinning."""
    num_steps, thin, num_draws = _readable(run, (run.num_steps, run.thin, run.num_draws))
    thin = thin.clip(min=1)  # a fit that never started is all zeros
    return num_steps // thin - num_draws, num_steps, thin


def _batch_shape(run: Run) -> tuple[int, ...]:
    if not (shape := np.shape(run.converged)):
        raise TypeError("This is one run, not a batch of them. Its variables are in run.draws.")
    return shape


def _require_fixed_length(run: Run, name: str) -> None:
    if isinstance(run.num_draws, jax.core.Tracer):
        raise TypeError(
            f"run.{name} has no fixed length under jit or vmap. Return the run, pass it to a "
            "diagnostic, or use run.buffer with run.num_draws."
        )
    require_single_run(run)
