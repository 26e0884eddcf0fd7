"""What follows from a check: the health checks, the one verdict, and whether the run ends."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._execute.sharded import varying_alike
from jaxdiag._ops.batching import any_in_batch
from jaxdiag._sampling import scores
from jaxdiag._sampling.doubts import Doubt, doubts_of, first_kept_step, stuck
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stop import HALTS, Stop
from jaxdiag._sampling.walk import Walk
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.judge import overruled
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status
from jaxdiag._verdict.warm_up import SHARES_TO_DROP, can_show_warm_up
from jaxdiag.criteria._base import Criterion, Rules
from jaxdiag.criteria._tests import Unbiased
from jaxdiag.criteria._threshold import Threshold


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Checks:
    """A criterion as a run applies it.

    Attributes:
        screen: the rules of every check. All `rules` are needed only to confirm a pass.
        levels: by name, the `alpha` of each `Unbiased` that the stored scores decide.
        shares: the leading shares of the draws to leave out, until no warm-up shows.
    """

    screen: Rules
    rules: Rules
    levels: dict[str, float]
    shares: tuple[float, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, criterion: Criterion, discard: float | None, has_scores: bool) -> "Checks":
        def of_draws(rules: Rules) -> Rules:
            return Rules({name: rule for name, rule in rules.items() if name not in levels})

        rules = Rules.of(criterion)
        levels = {k: x.alpha for k, x in rules.of_kind(Unbiased).items()} if has_scores else {}
        is_ours = discard is None and can_show_warm_up(rules)
        shares = (0.0, *SHARES_TO_DROP) if is_ours else (discard or 0.0,)
        return cls(of_draws(Rules.of(criterion._screen)), of_draws(rules), levels, shares)

    @property
    def confirms(self) -> bool:
        return self.screen.keys() != self.rules.keys()


def calls_user(rules: Rules) -> bool:
    """Whether a rule calls a function of the user's, which needs the draws in their own tree."""
    return bool(rules.of_kind(Threshold | Unbiased))  # type: ignore[arg-type]


class Findings(NamedTuple):
    """What a check found in the draws from the slot `first` on.

    Attributes:
        is_mixed: whether the screen has passed. Then more steps would not cure a fault of the step.
        score_pvalue: that of the stored scores, if there are any.
    """

    verdict: Verdict
    first: Array
    is_mixed: Array
    score_pvalue: Array | None


class Conclusion(NamedTuple):
    """The verdict that holds if the run ends here, and whether that is a reason to end it."""

    verdict: Verdict
    first: Array
    doubts: PyTree
    stop: Array
    is_decided: Array


def conclude(
    walk: Walk, findings: Findings, levels: dict[str, float], schedule: Schedule, ending: Array
) -> Conclusion:
    """`ending` is the `Stop`, unless the draws give a better one."""
    (verdict, first, is_mixed, pvalue), record = findings, walk.record
    (num_steps, thin), end = walk.clock, walk.clock.num_stored
    is_mixed |= verdict.converged
    is_suspect = is_biased = jnp.array(False)
    if levels:
        verdict = _with_unbiased(verdict, pvalue, levels)
    elif pvalue is not None:
        applies = is_mixed & ~record.has_met_a_wall
        is_suspect, is_biased = (applies & (pvalue < x) for x in (scores.SUSPECT, scores.PROOF))

    def doubts_in(leaf: Array, is_hidden: Array, status: Array) -> Array:
        # They rest on mixing, and a run that has failed needs no further reason.
        found = jnp.where(is_mixed, doubts_of(leaf, first, end), 0)
        flags = {Doubt.HIDDEN: is_hidden, Doubt.BIASED: is_suspect & (status == int(Status.PASSED))}
        return found + sum(x.astype(jnp.int8) * int(doubt) for doubt, x in flags.items())

    hidden = _hidden(walk, verdict)
    doubts = jax.tree.map(doubts_in, walk.stored, hidden, verdict.status)
    verdict = replace(verdict, **overruled(verdict.status, verdict.converged, hidden))
    since = first_kept_step(first, num_steps, thin)
    is_broken = is_biased | _any(jax.tree.map(lambda x: stuck(x, since), record.last_move))
    is_broken |= _any(jax.tree.map(lambda x: x & int(Doubt.OF_A_BROKEN_STEP), doubts))
    is_broken &= is_mixed
    # A sampler that retries has had its warm-up, so for it no divergence is part of one.
    counted_from = first if schedule.patience is None else 0 * first
    has_diverged = record.has_diverged_from(counted_from, *walk.clock) & ~schedule.allow_divergences
    # A resumed run may have taken no step, and still hold such draws.
    holds = _any(jax.tree.map(lambda x: x == int(Status.NON_FINITE), verdict.status))
    reasons = {
        Stop.NON_FINITE: walk.is_spoiled | (holds & (end > first)),
        # A look between two checks must not be one more chance to pass.
        **{halt: ending == int(halt) for halt in HALTS},
        Stop.DIVERGENT: has_diverged,
        Stop.BROKEN_STEP: is_broken,
        Stop.CONVERGED: verdict.converged & ~is_suspect,
    }
    stop = jnp.select(list(reasons.values()), list(map(jnp.int32, reasons)), jnp.int32(ending))
    verdict = replace(verdict, converged=stop == int(Stop.CONVERGED))
    return Conclusion(verdict, first, doubts, stop, is_mixed & (stop != ending))


def _with_unbiased(verdict: Verdict, pvalue: Any, levels: dict[str, float]) -> Verdict:
    fails = _any([~(pvalue >= alpha) for alpha in levels.values()])
    flags = jax.tree.map(lambda x: fails & (x == int(Status.PASSED)), verdict.status)
    limits = {name: jnp.array([alpha, jnp.inf], pvalue.dtype) for name, alpha in levels.items()}
    return replace(
        verdict,
        **overruled(verdict.status, verdict.converged, flags),
        values=verdict.values | dict.fromkeys(levels, pvalue),
        limits=verdict.limits | limits,
    )


def _hidden(walk: Walk, verdict: Verdict) -> PyTree:
    """The components whose stored draws misrepresent the steps between them."""
    leaves, structure = jax.tree.flatten(walk.stored)

    def compare() -> PyTree:
        pairs = zip(walk.record.windows, leaves, strict=True)
        return jax.tree.unflatten(structure, (own.differ_from(x, *walk.clock) for own, x in pairs))

    is_thinned = walk.clock.thin > 1
    none = varying_alike(jax.tree.map(lambda x: jnp.zeros(x.shape, bool), verdict.status), leaves)
    hidden = lax.cond(any_in_batch(is_thinned), compare, lambda: none)
    return jax.tree.map(lambda x: x & is_thinned, hidden)


def _any(flags: PyTree) -> Array:
    return jnp.stack([jnp.array(False), *(x.any() for x in jax.tree.leaves(flags))]).any()
