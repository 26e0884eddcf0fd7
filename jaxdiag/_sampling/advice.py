"""Why a run has failed: one diagnosis, and the remedy that fits it."""

import math
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxdiag._diagnostics.divergences import divergence_sources
from jaxdiag._draws.holders import divergent_draws
from jaxdiag._sampling import patterns
from jaxdiag._sampling.forecast import are_apart, rounded, shortfalls
from jaxdiag._sampling.funnels import acceptance_of, far_rejections
from jaxdiag._sampling.reports import named_position
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._util.labels import Labels, flatten, parameters
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import duration, plural, short_name, significant, some_of
from jaxdiag._verdict.status import Status

_MOST_SUSPECTS = 100
_OFTEN_AT_LIMIT = 0.2
_FAIR_WARM_UP = 300  # steps; after fewer, deep trees and divergences say little of the model
_BY_CHANCE = 0.1  # that divergences seem to gather in some component
_OF_SHORT_CHAINS = (
    "The chains had not forgotten their starts, and were not getting closer. Look for separate "
    'modes or a direction that moves slowly. Raise max_warmup, or try method="nuts".'
)


class Advice:
    """On one run. Each cause gives its paragraph, or nothing if it does not fit."""

    def __init__(self, run: Any) -> None:
        self._run, self._labels = run, Labels(run.verdict.status)

    def diagnosis(self, has_diverged: bool, has_faults: bool) -> str:
        """Nothing, if the warnings or the verdict's own advice say all that there is to say."""
        if int(self._run.stop) == Stop.UNSETTLED and not has_diverged:
            return (self._suspects.size and self._separate_places(False)) or _OF_SHORT_CHAINS
        if has_faults:  # far out on an endless ridge, rounding halts the chains
            return self._ridge(False) if self._is_unsettled and self._suspects.size else ""
        if not self._suspects.size:
            return "" if has_diverged else self._slowness() * self._is_short
        if deeper_cause := self._separate_places(has_diverged) or self._ridge(has_diverged):
            return deeper_cause
        if self._is_unsettled and int(self._run.warmup.num_steps) < _FAIR_WARM_UP:
            return self._unsettled()
        return "" if has_diverged else self._tree_depth() or self._unsettled() or self._slowness()

    def place_of_divergences(self) -> str:
        if self._source is None:
            return ""
        row, flags = self._source, to_host(divergent_draws(self._run)) > 0
        values = self._columns([row])[:, :, 0].astype(float)
        there, elsewhere = np.median(values[flags]), np.median(values[~flags])
        return (
            f" They gather where {self._names([row])} is {'low' if there < elsewhere else 'high'}, "
            f"near {significant(there)} (elsewhere {significant(elsewhere)})."
        )

    def funnel(self) -> str:
        """For a run that shows one without a divergence."""
        if (row := self._funnel) is None:
            return ""
        values, rates = (
            self._columns([row]).ravel(),
            to_host(acceptance_of(self._run.stats)).ravel(),
        )
        order, count = np.argsort(values), max(len(values) // 20, 1)
        side = "low" if rates[order[:count]].mean() < rates[order[-count:]].mean() else "high"
        return (
            f"Warning: the step is too long where {self._names([row])} is {side}, so the chains "
            "stay out of that tail, as out of the neck of a funnel."
        )

    def remedy(self) -> str:
        """For divergences or a funnel, if it is known in which site they lie."""
        if (row := self._funnel if self._source is None else self._source) is None:
            return ""
        sites, owners = parameters(self._labels)
        site = sites[owners[row]]
        is_ours, model = self._run.warmup is not None, self._run.metadata.model
        cure = is_ours and model is not None and model._remedy(self._run, site)
        name = short_name(site)
        cure = cure or (
            f"If {name} sets the scale of other variables, sample a standard normal z in their "
            "place, with theta = mu + scale * z, or let jd.sample do so for a jd.numpyro_model. "
            "Otherwise raise the target acceptance rate to 0.99."
        )
        return f"The draws may be biased, and running longer will not help. {cure}"

    def _separate_places(self, has_diverged: bool) -> str:
        draws = self._draws
        rows = np.flatnonzero(flatten(are_apart(draws)))
        gaps = [patterns.separation(draws[:, :, row].astype(float)) for row in rows]
        # Chains that diverge are biased, each a little differently.
        if max(gaps, default=0) <= (3 if has_diverged else 0):
            return ""
        rows = rows[np.argsort(gaps)[::-1]]
        values, (first, *others) = draws[:, :, rows[0]].astype(float), self._suspects[rows]
        places = "; ".join(
            f"chain{'s' * (len(group) > 1)} {some_of(map(str, group), len(group))} near "
            + significant(values[group].mean())
            for group in patterns.groups_of_chains(values)
        )
        also = f" They also differ in {self._names(others)}." if others else ""
        return (
            f"The chains sit in separate places. In {self._names([first])}: {places}.{also} More "
            "steps will not bring them together. Rule out the extra modes with a prior or an "
            "ordering, such as TransformedDistribution(prior, OrderedTransform()) in NumPyro, or "
            "use a sampler that crosses them, such as tempering."
        )

    def _ridge(self, has_diverged: bool) -> str:
        sampled = self._are_sampled
        own = np.flatnonzero((sampled | ~sampled.any())[self._suspects])
        rows = self._suspects[own[patterns.ridge_among(self._draws[:, :, own], not sampled.any())]]
        is_funnel = has_diverged and self._source is not None and self._source not in rows
        if len(rows) < 2 or (is_funnel and not self._is_unsettled):
            return ""
        if self._is_arriving:  # chains on their way from one start move together too
            return ""
        hits = f" As a result, {self._hits}." if self._hits else ""
        return (
            f"The chains crawl along a ridge in {self._names(np.sort(rows))}: a combination of "
            f"these is pinned down, but each alone moves slowly.{hits} Reparameterise so that the "
            "combination is one variable."
        )

    def _tree_depth(self) -> str:
        option = "the kernel's limit, max_num_doublings in BlackJAX"
        if depth := self._run.metadata.max_tree_depth:
            option = f"max_tree_depth to {depth + 2}"
        return self._hits and (
            f"The trajectories are cut short: {self._hits}. That slows "
            f"{self._names(self._suspects[:1])} most. Raise {option}."
        )

    def _unsettled(self) -> str:
        if self._is_unsettled:
            return (
                "The warm-up never settled, so the step and the metric may not suit the posterior, "
                f"least of all {self._names(self._suspects[:1])}. Raise max_warmup."
            )
        return self._is_arriving * (
            f"The warm-up never settled: {self._names(self._suspects[:1])} was still on its way "
            "from the start when the draws began. Pass discard=0.5."
        )

    def _slowness(self) -> str:
        run = self._run
        needed, now = float(run.forecast), int(run.num_steps)
        if not math.isfinite(needed):
            return math.isinf(needed) * (
                "The chains wander, and are not getting closer. Look for a step that is far too "
                "short, or for an improper posterior."
            )
        total, pace = rounded(needed), run.metadata.seconds_per_step
        time = "" if pace is None else f", or about {duration(pace * (total - now))}"
        with_more = "" if int(run.stop) in HALTS else " with a higher max_steps"
        return (
            f"The chains are only slow. They need about {plural(total, 'step')} in all: "
            f"{total - now:,} more{time}. To go on, resume it{with_more}."
        )

    @cached_property
    def _shortfalls(self) -> list[np.ndarray]:
        return list(map(flatten, shortfalls(self._run.verdict).values()))

    @property
    def _is_short(self) -> bool:
        return any((x > 1).any() for x in self._shortfalls)

    @cached_property
    def _suspects(self) -> np.ndarray:
        """The components that fall short of a limit on mixing or precision, the worst first."""
        factors = np.zeros(len(self._labels))
        for own in self._shortfalls:
            factors = np.maximum(factors, own)
        factors[flatten(self._run.verdict.status) != Status.FAILED] = 0
        return np.argsort(-factors, kind="stable")[: min((factors > 1).sum(), _MOST_SUSPECTS)]

    @cached_property
    def _draws(self) -> np.ndarray:
        return self._columns(self._suspects)

    @cached_property
    def _is_arriving(self) -> bool:
        return patterns.is_still_arriving(self._draws[:, :, 0].astype(float))

    @property
    def _is_unsettled(self) -> bool:
        return self._run.warmup is not None and not self._run.warmup.settled

    @cached_property
    def _are_sampled(self) -> np.ndarray:
        """Which components are known to be the sampler's own, and not derived from others."""
        position = jax.tree.leaves_with_path(named_position(self._run.state))
        shapes = {path: x.shape[1:] for path, x in position}
        status = jax.tree.leaves_with_path(self._run.verdict.status)
        return flatten([np.full(x.shape, shapes.get(path) == x.shape) for path, x in status])

    @cached_property
    def _source(self) -> int | None:
        """The component that best tells divergent draws from the rest, if any does."""
        from scipy.special import smirnov

        flags = divergent_draws(self._run)
        if flags is None or not (count := np.count_nonzero(to_host(flags))):
            return None
        with jax.disable_jit():
            distances = np.nan_to_num(flatten(divergence_sources(self._run)))
        # A deterministic site can be as telling as the scale behind it, but cannot be changed.
        row = int(np.argmax(distances * (self._are_sampled | ~self._are_sampled.any())))
        return row if 2 * len(distances) * smirnov(count, distances[row]) < _BY_CHANCE else None

    @cached_property
    def _funnel(self) -> int | None:
        """The steepest of the components that show one, if possible among the sampler's own."""
        if not (flags := self._run._funnels()).any():
            return None
        stored = jax.tree.map(to_host, (self._run.draws, acceptance_of(self._run.stats)))
        with jax.disable_jit():
            rejections = np.nan_to_num(
                to_host(far_rejections(to_host(self._run.thin), stored, None))
            )
        return int(np.lexsort((rejections, self._are_sampled, flags))[-1])

    @cached_property
    def _hits(self) -> str:
        stats = jax.tree.map(to_host, self._run.stats)
        share, depth = patterns.depth_limit_hits(stats, self._run.metadata.max_tree_depth)
        return (
            bool(share >= _OFTEN_AT_LIMIT)
            * f"{share:.0%} of the draws hit the tree depth limit of {depth}"
        )

    def _columns(self, rows: Any) -> np.ndarray:
        leaves = [
            to_host(x)[:, : int(self._run.num_draws)] for x in jax.tree.leaves(self._run.buffer)
        ]
        flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in leaves]
        starts = np.cumsum([0, *(x.shape[2] for x in flat)])
        owners = np.searchsorted(starts, rows, side="right") - 1
        columns = [
            flat[leaf][:, :, row - starts[leaf]] for leaf, row in zip(owners, rows, strict=True)
        ]
        dtype = np.float64 if any(x.dtype.itemsize == 8 for x in columns) else np.float32
        return np.stack([x.astype(dtype) for x in columns], axis=2)

    def _names(self, rows: Any) -> str:
        return some_of((short_name(self._labels[row]) for row in rows), len(rows))
