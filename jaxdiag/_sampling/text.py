"""A run in words."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI
from jaxdiag._execute.results import without_guards
from jaxdiag._sampling import peaks
from jaxdiag._sampling.advice import Advice
from jaxdiag._sampling.statistics import ALWAYS_NAN, NEVER
from jaxdiag._sampling.stop import HALTS, OBJECTIONS, Stop
from jaxdiag._summary import summary
from jaxdiag._summary.result import summary_table
from jaxdiag._util.batch import indices
from jaxdiag._util.grid import as_html
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import plural, short_name, some_of, wrapped
from jaxdiag._verdict.findings import count_converged
from jaxdiag._verdict.status import Status
from jaxdiag._verdict.table import verdict_table

_NO_DIAGNOSIS = (Status.NON_FINITE, Status.COPIED)  # the verdict has their remedies
_MOST_VALUES_UNASKED, _VALUES_PER_CALL = 2**24, 2**16  # a summary of so many takes a few seconds


def describe(run: Any) -> str:
    if np.ndim(run.converged):
        return "\n".join(_account_of_batch(run))
    steps, stop = plural(int(run.num_steps), "step"), Stop(int(run.stop))
    ending = "Converged" if stop == Stop.CONVERGED else f"Not converged: {stop.in_words},"
    if run.unfinished is not None:
        steps = plural(int(run.unfinished.num_steps), "step")
        return f"{ending} after {steps} of warm-up. There are no draws yet. To go on, resume it."
    if stop in HALTS and not int(run.num_steps):  # as a fit of a batch that did not finish is
        return f"{ending} with no draws yet. To go on, resume it."
    thinned = f", thinned by {int(run.thin):,}" if int(run.thin) > 1 else ""
    lines = [f"{ending} after {steps} ({run.verdict._extent()}{thinned})."]
    if stop == Stop.ROUNDING:
        return "\n".join([*lines, wrapped(OBJECTIONS[stop])])
    if stop == Stop.NON_FINITE:
        lines += _first_non_finite(run)
    with without_guards():
        return "\n".join([*lines, *_account_of(run)])


def as_page(run: Any) -> str:
    """HTML: the text, the verdict's table folded away, and the summary unless that takes long."""
    page = as_html(describe(run), verdict_table(run.verdict))
    lengths = to_host(run.num_draws)
    num_values = run.verdict.num_chains * len(Labels(run.verdict.status, lengths.ndim))
    work = num_values * int(lengths.sum()) + _VALUES_PER_CALL * lengths.size
    if not lengths.any() or work > _MOST_VALUES_UNASKED:
        return page
    # The text has the sampler's warnings already.
    return page + summary_table(replace(summary(run), sampler=None))._repr_html_()


def _account_of(run: Any) -> list[str]:
    """The lines under the headline of a single, concrete run."""
    report, case = replace(run._sampler_report(), faults=run._warnings()), Advice(run)
    if report.has_diverged:  # only the count over all steps is exact after thinning
        report = replace(report, num_divergent=to_host(run.num_divergent))
    is_plain = np.isin(flatten(run.verdict.status), _NO_DIAGNOSIS).any()
    is_plain |= int(run.stop) == Stop.NON_FINITE
    # Modes, ridges and funnels unsettle the log density too, and their advice comes first.
    diagnosis, faults = "", tuple(x for x in report.faults if x != peaks.WARNING)
    if report.has_diverged or run._funnels().any():
        report = replace(report, faults=faults)
    if not (run.converged or is_plain or int(run.num_draws) < 4):
        diagnosis = case.diagnosis(report.has_diverged, bool(faults))
    if diagnosis:  # which explains them
        report = replace(report, faults=())
    is_divergent = report.has_diverged and not (diagnosis or is_plain)
    if int(run.stop) in HALTS and not (diagnosis or is_plain or is_divergent or report.faults):
        diagnosis = "It was stopped between two checks. To go on, resume it."
    is_funnel = run._funnels().any() and not (report.has_diverged or diagnosis or is_plain)
    remedy = case.remedy() if is_divergent or is_funnel else ""
    skipped = int(run.num_steps) // int(run.thin) - int(run.num_draws)
    paragraphs = [
        *[f"Left out as warm-up: the first {plural(skipped * int(run.thin), 'step')}."]
        * (skipped > 0),
        *([] if run.warmup is None else run.warmup._remarks(run)),
        *_unused_entries(run.verdict.status),
        *report.warnings(
            not (diagnosis or is_plain or remedy),
            case.place_of_divergences() if is_divergent else "",
        ),
        *filter(None, [case.funnel() if is_funnel else "", remedy, diagnosis]),
    ]
    with_advice = is_plain or not (diagnosis or is_divergent or is_funnel or faults)
    return [*run.verdict._findings(with_advice), *map(wrapped, paragraphs)]


def _unused_entries(status: Any) -> list[str]:
    """NumPyro's `obs_mask` makes a latent site with an entry for each value, observed or not."""
    names = status if isinstance(status, dict) else ()
    sites = {own: status[own] for name in names if (own := f"{name}_unobserved") in names}
    rows = np.flatnonzero(flatten(sites) == Status.CONSTANT) if sites else ()
    if not len(rows):
        return []
    labels = Labels(sites)
    unused = some_of((short_name(labels[row]) for row in rows), len(rows))
    return [f"{unused} {'are' if len(rows) > 1 else 'is'} unused: obs_mask gives the value there."]


def _first_non_finite(run: Any) -> list[str]:
    steps = to_host(run.statistics.first_non_finite)
    is_absent = (steps == ALWAYS_NAN).all(axis=0)
    if (steps[:, ~is_absent] != NEVER).any():  # then these are not the cause
        steps = np.where(is_absent, NEVER, steps)
    steps = steps.clip(0)
    if (steps == NEVER).all():
        return []
    chain, component = np.unravel_index(steps.argmin(), steps.shape)
    name = short_name(Labels(run.verdict.status)[component])
    affected = plural(int((steps != NEVER).any(axis=1).sum()), "chain")
    return [
        f"  The first was in {name}, chain {chain}, at step {steps.min():,}; {affected} affected."
    ]


def _account_of_batch(runs: Any) -> list[str]:
    converged, stops = to_host(runs.converged), np.asarray(runs.stop)
    reasons = {stop: ~converged & (stops == stop) for stop in Stop}
    return [
        count_converged("runs", converged),
        *(
            f"  Not converged: {'runs' if x.sum() > 1 else 'run'} {indices(x)} ({stop.in_words})."
            for stop, x in reasons.items()
            if x.any()
        ),
        *_batch_warnings(runs),
        *["Pick one with runs[i] for its details."] * (not converged.all()),
    ]


def _batch_warnings(runs: Any) -> list[str]:
    ebfmi = None if runs.ebfmi is None else to_host(runs.ebfmi) < LOW_EBFMI
    if ebfmi is not None and runs.num_superchains:  # some short chains are low by chance
        ebfmi = ebfmi.mean(axis=-1, keepdims=True) >= 0.5
    has_draws = to_host(runs.num_draws) > 0
    troubles = {
        "divergences": runs._has_diverged(),
        "signs of a funnel": runs._funnels(),
        f"an E-BFMI under {LOW_EBFMI}": ebfmi,
        "signs of a broken step": runs._health(),
    }
    affected = {trouble: (runs._in_any(x) & has_draws).sum() for trouble, x in troubles.items()}
    return [f"Warning: {plural(int(n), 'run')} had {what}." for what, n in affected.items() if n]
