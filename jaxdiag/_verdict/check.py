"""`check`: one verdict on the draws, and on what the sampler tells of them."""

from collections.abc import Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._draws.holders import superchains_of
from jaxdiag._draws.selection import checked_patterns, picked, picked_draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.measure import conclude
from jaxdiag._execute.results import as_jax, in_full_precision
from jaxdiag._util import options
from jaxdiag._util.named import with_names
from jaxdiag._util.progress import reporting
from jaxdiag._util.trees import PyTree, holds_tracers, to_host
from jaxdiag._verdict.burn_in import BurnIn, find_burn_in
from jaxdiag._verdict.further import further_tests, is_thorough
from jaxdiag._verdict.judge import overruled
from jaxdiag._verdict.log_density import judged_column, with_log_density, without_log_density
from jaxdiag._verdict.measuring import verdict_fields
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import Witness, trouble
from jaxdiag.criteria._base import Criterion, Rules
from jaxdiag.criteria._many_chains import default_for
from jaxdiag.criteria._modern import NestedRhat
from jaxdiag.criteria._periodic import Aperiodic
from jaxdiag.criteria._thorough import or_default
from jaxdiag.criteria._weights import fitted

_LENGTH_OF_AN_ENSEMBLE = 4000  # from here on, each of several chains may be one


@for_each_run
def check(
    draws: PyTree,
    criterion: Criterion | None = None,
    *,
    variables: str | Sequence[str] | None = None,
    allow_divergences: bool = False,
    log_weights: ArrayLike | None = None,
    progress: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Verdict:
    """Whether the draws can be used: by default, whether they meet `Thorough(alpha=0.01)`.

    Those of a lockstep run must meet `ManyChains` in its place.
    Divergences that come with the draws fail it, unless `allow_divergences`. So do copied chains,
    and a NaN or an infinity. A component that is constant, or NaN in every draw, is set aside.
    If the draws would pass without their start, the text names that burn-in.
    With `variables`, patterns as for `summary`, only those are judged, and the verdict has them by
    name. What the sampler reports still counts. `progress` shows a bar.

    `num_draws` may have an entry for each chain. With `(chain, draw)` importance `log_weights`,
    ESS and MCSE are weighted, and the weights' `khat` must be at most 0.7.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> verdict = jd.check(draws.at[0, :, 1].add(1.0))
    >>> bool(verdict.converged), [jd.Status(code).name for code in verdict.status.tolist()]
    (False, ['PASSED', 'FAILED'])
    """
    expects_many_chains = any(isinstance(x, NestedRhat) for x in or_default(criterion)._rules)
    layout = num_draws, chain_axis, draw_axis
    sample = Draws.of(
        draws, *layout, warn=not expects_many_chains, takes="weights", log_weights=log_weights
    )
    sample = picked_draws(sample, checked_patterns(variables))
    criterion = default_for(criterion, superchains_of(sample.holder))
    is_allowed = options.flag("allow_divergences", allow_divergences)
    return full_verdict(sample, criterion, is_allowed, progress)


def full_verdict(
    sample: Draws, criterion: Criterion, allow_divergences: bool, progress: bool = False
) -> Verdict:
    """What `check` returns. The command takes the same steps, with the log density as a row."""
    is_whole = sample.leaves[0] is getattr(sample.holder, "values", None)  # and no selection
    column = judged_column(sample.holder) if is_whole and is_thorough(criterion) else None
    judged = sample if column is None else with_log_density(sample, column)
    criterion = completed(criterion, sample)
    verdict = check_sample(judged, criterion, progress, allow_divergences)
    burn_in = burn_in_of(verdict, judged, allow_divergences)
    verdict = verdict if column is None else without_log_density(verdict, sample, column)
    return verdict._with(burn_in)


def completed(criterion: Criterion, sample: Draws) -> Criterion:
    """`criterion`, and if it has the further tests, one for chains that may hide an ensemble."""
    is_possible = sample.num_chains == 1 or sample.capacity >= _LENGTH_OF_AN_ENSEMBLE
    is_known = isinstance(sample.holder, Witness) or getattr(sample.holder, "is_from_run", False)
    if is_possible and not is_known and further_tests(Rules.of(criterion)):
        return Aperiodic() & criterion
    return criterion


def burn_in_of(verdict: Verdict, sample: Draws, allow_divergences: bool) -> BurnIn | None:
    def passes(rest: Draws) -> bool:
        return bool(check_sample(rest, verdict.criterion))

    return find_burn_in(verdict, sample, passes, allow_divergences)


def check_sample(
    sample: Draws, criterion: Criterion, progress: bool = False, allow_divergences: bool = False
) -> Verdict:
    criterion = fitted(criterion, sample)
    rules = Rules.of(criterion)

    def compute() -> dict[str, Any]:
        with reporting(progress) as report:
            fields = verdict_fields(sample, rules, report)
        if isinstance(sample.holder, Witness):
            hidden = picked(sample.holder._hidden(), sample.patterns)
            fields |= conclude(overruled, (), fields["status"], fields["converged"], hidden)
        return fields

    return as_verdict(in_full_precision(sample, compute), sample, criterion, allow_divergences)


def as_verdict(
    fields: dict[str, Any], sample: Draws, criterion: Criterion, allow_divergences: bool
) -> Verdict:
    if (report := trouble(sample)) is not None:
        converged = fields["converged"]
        converged = converged if holds_tracers(converged) else to_host(converged)
        fields = fields | {"converged": as_jax(converged & ~report.objects(allow_divergences))}
    named = with_names({key: fields[key] for key in ("status", "values")}, sample.names)
    return Verdict(
        **fields | named,
        num_chains=sample.num_chains,
        criterion=criterion,
        sampler=report,
        chain_lengths=as_jax(sample.chain_lengths),
    )
