"""`check`: one verdict on the draws, and on what the sampler tells of them."""

from typing import Any

from jax.typing import ArrayLike

from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.measure import conclude
from jaxdiag._execute.results import as_jax, in_full_precision
from jaxdiag._util import options
from jaxdiag._util.named import with_names
from jaxdiag._util.progress import reporting
from jaxdiag._util.trees import PyTree, holds_tracers, to_host
from jaxdiag._verdict.judge import overruled
from jaxdiag._verdict.measuring import verdict_fields
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import Witness, trouble
from jaxdiag.criteria._base import Criterion, Rules
from jaxdiag.criteria._modern import NestedRhat
from jaxdiag.criteria._thorough import or_default
from jaxdiag.criteria._weights import fitted


def check(
    draws: PyTree,
    criterion: Criterion | None = None,
    *,
    allow_divergences: bool = False,
    log_weights: ArrayLike | None = None,
    progress: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Verdict:
    """Whether the draws meet `criterion`, by default `Rhat(1.01) & BulkEss(400) & TailEss(400)`.

    NaN never passes. A constant component is no obstacle, unless all are constant. Copied chains
    never pass. If the draws come with divergences, the verdict's text names them, although they do
    not change `converged`. `progress` shows a bar.

    `num_draws` may have an entry for each chain. With `(chain, draw)` importance `log_weights`,
    ESS and MCSE are weighted, and the weights' `khat` must be at most 0.7.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> verdict = jd.check(draws.at[0, :, 1].add(1.0))
    >>> bool(verdict.converged), [jd.Status(code).name for code in verdict.status.tolist()]
    (False, ['PASSED', 'FAILED'])
    """
    criterion = or_default(criterion)
    expects_many_chains = any(isinstance(rule, NestedRhat) for rule in criterion._rules)
    layout = num_draws, chain_axis, draw_axis
    sample = Sample.of(
        draws, *layout, warn=not expects_many_chains, takes="weights", log_weights=log_weights
    )
    is_allowed = options.flag("allow_divergences", allow_divergences)
    return check_sample(sample, criterion, progress, is_allowed)


def check_sample(
    sample: Sample, criterion: Criterion, progress: bool = False, allow_divergences: bool = False
) -> Verdict:
    criterion = fitted(criterion, sample)
    rules = Rules.of(criterion)

    def compute() -> dict[str, Any]:
        with reporting(progress) as report:
            fields = verdict_fields(sample, rules, report)
        if isinstance(sample.holder, Witness):
            hidden = sample.holder._hidden()
            fields |= conclude(overruled, (), fields["status"], fields["converged"], hidden)
        return fields

    return as_verdict(in_full_precision(sample, compute), sample, criterion, allow_divergences)


def as_verdict(
    fields: dict[str, Any], sample: Sample, criterion: Criterion, allow_divergences: bool = True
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
