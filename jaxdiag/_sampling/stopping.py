"""A check within a run: the criterion, the health checks, and whether the run ends."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._draws.draws import Draws
from jaxdiag._ops import is_on_host, on_host, xp
from jaxdiag._sampling import control, funnels, health, left_out, peaks, scores, tails
from jaxdiag._sampling.blocks import flat, shaped_like
from jaxdiag._sampling.buffer import capacity_of, rotated
from jaxdiag._sampling.forecast import shortfall
from jaxdiag._sampling.health import Fault
from jaxdiag._sampling.options import Options, Schedule, is_hopeless
from jaxdiag._sampling.progress import Figures
from jaxdiag._sampling.state import Conclusion, LoopState
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._util.shares import floor_share
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.judge import overruled
from jaxdiag._verdict.measuring import verdict_fields
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import are_too_many
from jaxdiag._verdict.status import Status
from jaxdiag._verdict.warm_up import SHARES_TO_DROP, can_show_warm_up, shows_warm_up
from jaxdiag.criteria._base import Rules
from jaxdiag.criteria._tests import Unbiased
from jaxdiag.criteria._threshold import Threshold

SMALL_BUFFER = 2**22  # numbers, which NumPy checks in less time than compiling would take
_FAR_START, _ARRIVED = 10, 4  # in sds of the later half
_NUM_LATE_SLOTS = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Checks:
    """The options that decide when a run ends, as a pytree.

    Attributes:
        screen: the rules of every check. All `rules` are needed only to confirm a pass.
        levels: by name, the `alpha` of each `Unbiased` that the stored scores decide.
        shares: the leading shares of the draws to leave out, until no warm-up shows.
    """

    screen: Rules
    rules: Rules
    levels: dict[str, float]
    schedule: Schedule
    allow_divergences: Any
    shares: tuple[float, ...] = field(metadata={"static": True})
    give_up: bool = field(metadata={"static": True})
    progress: bool = field(metadata={"static": True})
    is_lockstep: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, options: Options, has_scores: bool) -> "Checks":
        rules, screen = Rules.of(options.criterion), Rules.of(options.criterion._screen)
        levels = {k: x.alpha for k, x in rules.of_kind(Unbiased).items()} if has_scores else {}
        is_ours = options.discard is None and can_show_warm_up(rules)
        return cls(
            screen=Rules({name: x for name, x in screen.items() if name not in levels}),
            rules=Rules({name: x for name, x in rules.items() if name not in levels}),
            levels=levels,
            schedule=options.schedule,
            allow_divergences=np.bool_(options.allow_divergences),
            shares=(0.0, *SHARES_TO_DROP) if is_ours else (options.discard or 0.0,),
            give_up=options.give_up,
            progress=options.progress,
            is_lockstep=options.is_lockstep,
        )

    def fail_on(self, num_divergent: Any, loop: LoopState) -> Array:
        """Whether those divergences of each chain end the attempt."""
        if num_divergent is None:
            return xp.asarray(False)
        num_steps = loop.num_steps * len(num_divergent)
        return are_too_many(num_divergent, num_steps, self.is_lockstep) & ~self.allow_divergences

    @property
    def calls_user(self) -> bool:
        """Whether a rule calls a function of the user's, which needs the draws in their tree."""
        return bool(self.rules.of_kind(Threshold | Unbiased))  # type: ignore[arg-type]


def check(
    checks: Checks, loop: LoopState, halt: Array, patience: Array | None
) -> tuple[Conclusion | None, Figures | None]:
    """The conclusion is left out, unless the run may end here.

    Args:
        halt: one of `HALTS`, or 0.
        patience: if given, the step from which any divergence ends the attempt.
    """
    end, limit = loop.num_stored, checks.schedule.limit(loop.report)
    is_spoiled = health.has_non_finite(loop.statistics, loop.state)
    is_last = (loop.num_steps >= limit) | is_spoiled | (halt > 0)
    if patience is not None:
        has_diverged = checks.fail_on(loop.statistics.num_divergent, loop)
        is_last |= has_diverged & (loop.num_steps >= patience)

    def is_stalled(verdict: Verdict) -> Any:
        return checks.give_up and ~is_last & is_hopeless(loop.num_steps, limit, shortfall(verdict))

    def concluded() -> Conclusion:
        ending = xp.where(is_stalled(screened), int(Stop.STALLED), int(Stop.MAX_STEPS))
        ending = xp.where(halt > 0, halt, ending).astype(np.int32)
        found = _conclude(checks, loop, screened, ending, is_spoiled, patience is not None)
        return found._replace(ends=may_end & (found.ends | is_last | is_stalled(found.verdict)))

    first = _first_screened(checks.shares, loop.buffer.arrays, end)
    screened, figures = _verdict(checks, checks.screen, loop, first), None
    if checks.progress:
        figures = _of_slots(
            lambda draws, _: Figures.of(screened, draws, loop.num_steps),
            loop.buffer.arrays,
            first,
            end,
        )
    may_end = screened.converged | is_last | is_stalled(screened)
    return control.only_if(may_end, concluded, loop), figures


def _conclude(
    checks: Checks,
    loop: LoopState,
    screened: Verdict,
    ending: Array,
    is_spoiled: Array,
    is_warmed_up: bool,
) -> Conclusion:
    """`ending` is the `Stop`, unless the draws give a better one."""
    statistics, clock, end = loop.statistics, (loop.num_steps, loop.thin), loop.num_stored
    needs_more = checks.screen.keys() != checks.rules.keys()
    verdict = _without_warm_up(checks, loop) if needs_more else screened
    first = end - verdict.num_draws
    # Once the chains have mixed, more steps would not cure a fault of the step.
    is_mixed = screened.converged | verdict.converged

    is_suspect = is_biased = xp.asarray(False)
    if statistics.scores is not None:
        known = xp.maximum(first, scores.first_known(statistics.scores, end))
        pvalue = _of_slots(scores.score_pvalue, statistics.scores, known, end)
        if checks.levels:
            verdict = _with_unbiased(verdict, pvalue, checks.levels)
        else:
            applies = is_mixed & ~statistics.has_met_a_wall
            is_suspect, is_biased = (applies & (pvalue < x) for x in (scores.SUSPECT, scores.PROOF))

    status, is_thinned = flat(verdict.status), loop.thin > 1
    is_hidden = is_thinned & xp.if_any(
        is_thinned, lambda: statistics.windows.differ_from(loop.buffer, *clock), status < 0
    )
    flags = {Fault.HIDDEN: is_hidden, Fault.BIASED: is_suspect & (status == int(Status.PASSED))}
    rejections, is_funnel = None, xp.zeros(status.size, bool)
    if (acceptance := funnels.acceptance_of(statistics.stats)) is not None:
        stored, measure = (
            (loop.buffer.arrays, acceptance),
            partial(funnels.far_rejections, loop.thin),
        )
        rejections = _of_slots(measure, stored, first, end).astype(np.float32)
        is_funnel = funnels.is_funnel(rejections, statistics.dropped)
    flags[Fault.FUNNEL] = is_funnel
    faults = xp.where(is_mixed, health.faults_in(loop.buffer, first, end), 0)
    faults += health.as_codes(flags, status.size)
    is_hidden = shaped_like(verdict.status, is_hidden)
    verdict = replace(verdict, **overruled(verdict.status, verdict.converged, is_hidden))
    is_broken = is_biased | health.stuck(statistics.last_move, first, *clock).any()
    is_broken |= (faults & int(Fault.OF_A_BROKEN_STEP)).any()

    has_funnel, behind, unmixed = is_funnel.any(), xp.float32(0), None
    if (rest := statistics.left_out) is not None:
        factors = _of_slots(partial(left_out.shortfall_by_name, checks.screen), rest, first, end)
        behind, unmixed = flat(factors).max(), {name: x > 0 for name, x in factors.items()}
        if acceptance is not None:
            measure = partial(left_out.has_funnel, loop.thin)
            has_funnel |= _of_slots(measure, (rest, acceptance), first, end)
    if checks.is_lockstep and "forgetting" in checks.rules:
        is_unsteady = _of_slots(peaks.is_unsteady, statistics.stats["logdensity"], first, end)
        is_heavy = tails.is_too_heavy(loop.state.kernel_state) & ~statistics.has_met_a_wall
        is_heavy &= is_mixed
        unmixed = {**(unmixed or {}), peaks.NAME: is_unsteady & ~is_heavy, tails.NAME: is_heavy}
        behind = xp.maximum(behind, is_unsteady | is_heavy)

    limit = checks.schedule.limit(loop.report)
    # After our own warm-up, no divergence is part of one.
    counts = statistics.divergences_from(first * int(not is_warmed_up), *clock)
    reasons = {
        # A resumed run may have taken no step, and still hold such draws.
        Stop.NON_FINITE: is_spoiled | ((status == int(Status.NON_FINITE)).any() & (end > first)),
        # A look between two checks must not be one more chance to pass.
        **{halt: ending == int(halt) for halt in HALTS},
        # Short chains cannot make up for their warm-up, as long ones can.
        Stop.UNSETTLED: xp.asarray(checks.is_lockstep and ~loop.report.settled),
        Stop.DIVERGENT: checks.fail_on(counts, loop),
        Stop.BROKEN_STEP: is_broken & is_mixed,
        Stop.FUNNEL: has_funnel & is_mixed & ~checks.allow_divergences,
        Stop.CONVERGED: verdict.converged & ~is_suspect & (behind == 0),
        Stop.STALLED: checks.give_up
        & is_hopeless(loop.num_steps, limit, behind)
        & (loop.num_steps < limit),
    }
    stop = xp.select(list(reasons.values()), list(map(np.int32, reasons)), ending)
    verdict = replace(verdict, converged=stop == int(Stop.CONVERGED))
    ends = is_mixed & (stop != ending)
    return Conclusion(verdict, first, faults, stop, ends, rejections, unmixed)


def _verdict(checks: Checks, rules: Rules, loop: LoopState, first: Array) -> Verdict:
    """That of `check` on the slots from `first` on, without its criterion."""

    def of_draws(draws: PyTree, num_draws: Any) -> Verdict:
        sample = Draws.of(draws, num_draws, 0)
        fields: dict[str, Any] = verdict_fields(sample, rules) | {"criterion": None}
        return Verdict(**fields, num_chains=sample.num_chains)

    first = first if any(checks.shares) else 0  # type: ignore[assignment]
    is_repeated = rules is checks.screen and not is_on_host()
    diagnostic = partial(_of_front, of_draws) if is_repeated else of_draws
    return _of_slots(diagnostic, loop.buffer.arrays, first, loop.num_stored, checks.calls_user)


def _of_front(diagnostic: Callable[..., Any], draws: PyTree, num_draws: Array) -> Any:
    """Compiled, it pays for every slot. So it gets only the front of a large buffer, if enough."""

    def of_first(size: int) -> Any:
        return diagnostic(jax.tree.map(lambda x: x[:, :size], draws), num_draws)

    capacity = capacity_of(draws)
    sizes = [size for size in (-(-capacity // 8), -(-capacity // 3)) if size >= 100]
    if not sizes or sum(x.size for x in jax.tree.leaves(draws)) <= SMALL_BUFFER:
        return of_first(capacity)
    rung = sum(control.any_in_batch(num_draws > size).astype(np.int32) for size in sizes)
    return jax.lax.switch(rung, [partial(of_first, size) for size in (*sizes, capacity)])


def _of_slots(
    diagnostic: Callable[..., Any], stored: Any, first: Any, end: Any, calls_user: bool = False
) -> Any:
    """`diagnostic(draws, num_draws)`, by the route that it would take outside a run."""
    if not is_on_host():
        return diagnostic(stored if isinstance(first, int) else rotated(stored, first), end - first)
    draws, _ = control.between(stored, first, end)
    # A small check always takes NumPy, so that a resumed run repeats it to the last digit.
    is_small = sum(x.size for x in jax.tree.leaves(draws)) <= SMALL_BUFFER and not calls_user
    with on_host(False), jax.disable_jit() if is_small else nullcontext():
        return jax.tree.map(np.asarray, diagnostic(draws, int(end - first)))


def _first_screened(shares: tuple[float, ...], stored: PyTree, end: Array) -> Array:
    """The slot from which to screen. A far start would hold up R-hat long after it is over."""
    firsts = xp.stack([floor_share(share, end) for share in shares])
    if len(shares) == 1:
        return firsts[0]
    late = end // 2 + np.arange(_NUM_LATE_SLOTS, dtype=np.int32) * (end // 2) // _NUM_LATE_SLOTS
    is_far = xp.zeros(len(shares), bool)
    for leaf in jax.tree.leaves(stored):
        draws = leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))
        early, later = (
            draws[:, x].astype(f"f{max(leaf.itemsize, 4)}") for x in (firsts // 2, late)
        )
        centre, sd = (f(axis=(0, 1), keepdims=True) for f in (later.mean, later.std))
        distance = abs(early - centre)
        is_off = (distance[:, :1] > _FAR_START * sd) & (distance > _ARRIVED * sd) & (sd > 0)
        is_far |= is_off.any(axis=(0, 2))
    return firsts[xp.minimum(is_far.sum(), len(shares) - 1)]


def _without_warm_up(checks: Checks, loop: LoopState) -> Verdict:
    """The verdict from the first share that leaves no warm-up, or else on all draws."""
    shares = checks.shares
    firsts = xp.stack([floor_share(share, loop.num_stored) for share in (*shares, shares[0])])

    def from_share(index: Array) -> Verdict:
        return _verdict(checks, checks.rules, loop, firsts[index])

    def try_next(search: tuple[Array, Verdict, Array]) -> tuple[Array, Verdict, Array]:
        index = search[0] + search[2].astype(np.int32)  # under vmap, one that is done repeats
        verdict = traced_once(index)
        return index, verdict, shows_warm_up(verdict) & (index < len(shares))

    if len(shares) == 1:
        return from_share(xp.int32(0))
    traced_once, before = from_share if is_on_host() else jax.jit(from_share), 0 * loop.thin - 1
    search = before, control.placeholder(lambda: traced_once(before), loop), xp.asarray(True)
    return control.while_loop(lambda x: control.any_in_batch(x[2]), try_next, search, loop)[1]


def _with_unbiased(verdict: Verdict, pvalue: Any, levels: dict[str, float]) -> Verdict:
    fails = xp.stack([~(pvalue >= alpha) for alpha in levels.values()]).any()
    flags = jax.tree.map(lambda x: fails & (x == int(Status.PASSED)), verdict.status)
    limits = {name: xp.array([alpha, np.inf], pvalue.dtype) for name, alpha in levels.items()}
    return replace(
        verdict,
        **overruled(verdict.status, verdict.converged, flags),
        values=verdict.values | dict.fromkeys(levels, pvalue),
        limits=verdict.limits | limits,
    )
