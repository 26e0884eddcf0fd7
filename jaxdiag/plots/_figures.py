"""The public plots."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxdiag._draws.draws import Draws
from jaxdiag._draws.holders import superchains_of
from jaxdiag._util.labels import flatten
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import plural, significant
from jaxdiag._verdict.check import full_verdict
from jaxdiag._verdict.findings import misses_of
from jaxdiag._verdict.further import further_tests, with_thresholds
from jaxdiag._verdict.result import Verdict, chains_by_draws
from jaxdiag._verdict.status import Status
from jaxdiag.criteria import BulkEss, Rhat
from jaxdiag.criteria._base import Rules
from jaxdiag.criteria._modern import rhat_and_ess
from jaxdiag.plots import _chain_panels, _rank_ecdf, _run_panels, _sampler_panels
from jaxdiag.plots._layout import finish, grid, rows, triangle
from jaxdiag.plots._style import INK, RED, SMALL, Axes
from jaxdiag.plots._subject import Choice, Subject, energies_of, subject_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PAIRED = 12
_MOST_ENERGY_PANELS = 6
_STATES = {
    Status.FAILED: "failing",
    Status.COPIED: "copied",
    Status.NON_FINITE: "not finite",
    Status.UNDEFINED: "undefined",
    Status.CONSTANT: "constant",
    Status.NEARLY_CONSTANT: "nearly constant",
    Status.ALL_NAN: "all NaN",
}


def overview(
    draws: PyTree,
    *,
    max_rhat: float = Rhat.max,
    min_ess: float = BulkEss.min,
    allow_divergences: bool = False,
    **choice: Unpack[Choice],
) -> "Figure":
    """One page with the verdict of `check`, and a row for each of the worst variables.

    A row has the trace, the ranks, the autocorrelation, and ESS and R-hat against run length.
    """
    judge = partial(_default_verdict, max_rhat, min_ess, allow_divergences)
    subject = subject_of(draws, rhat_and_ess(max_rhat, min_ess), False, judge, **choice)
    axes = rows(subject, (3.8, 2.0, 2.0, 2.0, 2.0))
    traces, rank_axes, lags, sizes, factors = map(list, axes.T)
    _chain_panels.trace(traces, subject)
    _chain_panels.checked_burn_in(traces, subject)
    _chain_panels.ranks(rank_axes, subject)
    _chain_panels.autocorrelation(lags, subject)
    _run_panels.ess_and_rhat(sizes, factors, subject)
    for index, row in enumerate(axes):
        _cite(row[3], subject.verdict, index, {"bulk": "ess_bulk", "tail": "ess_tail"})
        _cite(row[4], subject.verdict, index, {"R-hat": "rhat"})
    extent = subject.extent_if_cut("ranks and autocorrelation cut")
    return finish(axes, _headline(subject), extent, subject.num_chains)


def trace(draws: PyTree, **choice: Unpack[Choice]) -> "Figure":
    """Each chain's draws, which should overlap in one level band.

    Unless `check` passes them, the shaded start is the burn-in that `heidelberger_welch` suggests.
    """
    judge = partial(_default_verdict, Rhat.max, BulkEss.min, True)
    subject = subject_of(draws, rhat_and_ess(), False, judge, **choice)
    axes = rows(subject, (9.0,))
    _chain_panels.trace(list(axes[:, 0]), subject)
    if not subject.verdict_on_all:
        _chain_panels.suggested_burn_in(list(axes[:, 0]), subject)
    return finish(axes, "Traces", subject.extent, subject.num_chains)


def ranks(draws: PyTree, **choice: Unpack[Choice]) -> "Figure":
    """Where each chain's draws rank among all. Mixed chains give flat lines.

    A slope means that a chain lies above or below the rest, and a bow that its spread differs.
    """
    return _panels(_chain_panels.ranks, "Ranks by chain", draws, choice)


def rank_ecdf(draws: PyTree, **choice: Unpack[Choice]) -> "Figure":
    """How much of each chain lies below each rank, less the expected share.

    Mixed chains all stay in the band 95% of the time, for each variable. It allows for
    autocorrelation. A hump means that a chain lies lower or higher, and a wave that its spread
    differs.
    """
    return _panels(_rank_ecdf.rank_ecdf, "Rank ECDF", draws, choice)


def autocorrelation(
    draws: PyTree, *, max_lag: int | None = None, **choice: Unpack[Choice]
) -> "Figure":
    """Each chain's autocorrelation, which should soon fall to 0.

    By default the lags cover a twentieth of the chain, but at least 20 and at most 1,000.
    """
    panel = partial(_chain_panels.autocorrelation, max_lag=max_lag)
    return _panels(panel, "Autocorrelation", draws, choice)


def run_length(
    draws: PyTree,
    *,
    max_rhat: float = Rhat.max,
    min_ess: float = BulkEss.min,
    **choice: Unpack[Choice],
) -> "Figure":
    """ESS and R-hat of the first draws. If ESS grows in a straight line, running longer helps."""
    subject = subject_of(draws, rhat_and_ess(max_rhat, min_ess), **choice)
    axes = rows(subject, (4.5, 4.5))
    _run_panels.ess_and_rhat(list(axes[:, 0]), list(axes[:, 1]), subject)
    return finish(axes, "ESS and R-hat against run length", subject.extent)


def shrink(draws: PyTree, **choice: Unpack[Choice]) -> "Figure":
    """The Gelman-Rubin plot: `psrf` of the first draws. It should settle near 1, and stay there."""
    return _panels(_run_panels.shrink, "Gelman-Rubin", draws, choice, names_chains=False)


def geweke(draws: PyTree, **choice: Unpack[Choice]) -> "Figure":
    """Geweke's z-score as up to half of each chain is discarded. Most should lie in the band."""
    return _panels(_chain_panels.geweke, "Geweke", draws, choice)


def pairs(draws: PyTree, **choice: Unpack[Choice]) -> "Figure":
    """Each pair of variables, with the divergences marked. Where they gather, reparameterise.

    Of too many variables it shows those that `divergence_sources` ranks first. A positive, skewed
    one gets a logarithmic axis.
    """
    subject = subject_of(draws, rhat_and_ess(), True, **choice)
    if len(subject.names) > _MOST_PAIRED:
        raise ValueError(f"A page of pairs holds {_MOST_PAIRED} variables. Lower max_variables.")
    axes = triangle(subject.names)
    _sampler_panels.pairs(axes, subject)
    is_known = subject.divergent is not None
    title = f"Pairs ({plural(subject.num_divergent, 'divergence')})" if is_known else "Pairs"
    return finish(axes, title, subject.extent)


def energy(draws: PyTree, **choice: Unpack[Choice]) -> "Figure":
    """Each chain's energy levels, and its jumps between them, which should be about as wide.

    Narrow jumps, with an E-BFMI under 0.3, leave the tails unexplored: reparameterise. It takes
    what has the sampler's statistics, or a `(chain, draw)` array of energies. Of many chains it
    shows the worst 6.
    """
    values, fractions = energies_of(draws, **choice)
    shown = np.sort(np.argsort(np.nan_to_num(fractions), kind="stable")[:_MOST_ENERGY_PANELS])
    axes = grid([f"chain {chain}" for chain in shown])
    for ax, chain in zip(axes, shown, strict=True):
        _sampler_panels.energy(ax, values[chain], fractions[chain])
    extent = chains_by_draws(len(values), 0, np.array(list(map(len, values))), None)
    return finish(axes, "Energy", extent + f", the worst {len(shown)}" * (len(shown) < len(values)))


def _default_verdict(max_rhat: float, min_ess: float, is_allowed: bool, sample: Draws) -> Verdict:
    criterion = with_thresholds(max_rhat, min_ess, num_superchains=superchains_of(sample.holder))
    return full_verdict(sample, criterion, is_allowed)


def _panels(
    draw: Callable[..., Any], title: str, draws: PyTree, choice: Choice, names_chains: bool = True
) -> "Figure":
    subject = subject_of(draws, rhat_and_ess(), **choice)
    axes = grid(subject.names)
    draw(list(axes), subject)
    return finish(axes, title, subject.extent_if_cut(), subject.num_chains * names_chains)


def _headline(subject: Subject) -> str:
    verdict = subject.verdict if subject.verdict_on_all is None else subject.verdict_on_all
    counts = np.bincount(flatten(verdict.status), minlength=len(Status))
    facts = [f"{counts[status]:,} {word}" for status, word in _STATES.items() if counts[status]]
    outcome = "Converged" if verdict else "Not converged"
    missed = misses_of(verdict)
    if not any(missed[name].size for name in missed.keys() & {"rhat", "ess_bulk", "ess_tail"}):
        tests = [x for x in further_tests(Rules.of(verdict.criterion)) if missed[x].size]
        facts += [f"missed {', '.join(tests)}"] if tests else []  # which no panel shows
    if verdict.khat is not None:
        facts.append(f"khat of the weights {float(verdict.khat):.2f}")
    if subject.num_divergent:
        facts.append(plural(subject.num_divergent, "divergence"))
    if verdict.sampler is not None and verdict.sampler.objects(True):
        facts.append("a fault of the sampler or its log density")
    return f"{outcome} ({', '.join(facts)})" if facts else outcome


def _cite(ax: Axes, verdict: Verdict, index: int, statistics: dict[str, str]) -> None:
    """The final values above a panel, in bold red if one misses its limit."""
    parts, misses = [], False
    for label, name in statistics.items():
        value = float(flatten(verdict.values[name])[index])
        low, high = np.asarray(verdict.limits[name])
        misses |= value < low or value > high
        if not np.isnan(value):
            parts.append(f"{label} {significant(value, 4) if name == 'rhat' else f'{value:,.0f}'}")
    style = {"color": RED, "fontweight": "bold"} if misses else {"color": INK}
    ax.set_title(
        ", ".join(parts), fontsize=SMALL + 1, y=1, **style
    )  # a fixed place spares a search
