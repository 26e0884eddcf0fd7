"""Panels with a line per chain. Each computes for all variables, and draws one to an axes."""

import math
from collections.abc import Sequence

import numpy as np

from jaxdiag._diagnostics.autocorrelation import autocorrelation as autocorrelation_of_draws
from jaxdiag._diagnostics.geweke import geweke as geweke_of_draws
from jaxdiag._diagnostics.heidelberger_welch import heidelberger_welch
from jaxdiag._util.words import plural
from jaxdiag.plots._run_panels import num_points
from jaxdiag.plots._style import (
    GREY,
    INK,
    RED,
    Axes,
    by_chain,
    drawable,
    is_blank,
    is_crowd,
    note,
    threshold,
)
from jaxdiag.plots._subject import Subject

_MOST_TRACE_POINTS = 2000
_MOST_RANK_BINS = 20
_LEVEL = 0.05
_GEWEKE_LIMIT = 1.96


def trace(axes: Sequence[Axes], subject: Subject) -> None:
    for index, ax in enumerate(axes):
        drawn = np.where(subject.in_use, drawable(subject.whole[:, :, index]), np.nan)
        ax.set(xlabel="draw", ylabel="value")
        if is_blank(ax, drawn, "no finite draws"):
            continue
        by_chain(ax, *_outline(drawn), linewidth=0.7, alpha=0.75)
        ax.set_xlim(-0.5, drawn.shape[1] - 0.5)
        _rug(ax, np.isnan(drawn) & subject.in_use, "x", RED, "NaN or infinite")
        if subject.divergent is not None:
            _rug(ax, subject.divergent, "^", INK, "divergence")


def checked_burn_in(axes: Sequence[Axes], subject: Subject) -> None:
    """Shade the burn-in that the verdict names, if it names one."""
    verdict = subject.verdict_on_all
    if verdict is not None and verdict._passes_later:
        for ax in axes:
            _shade(ax, verdict._burn_in.num_draws, "burn-in that passes")
            note(ax, f"burn-in {verdict._burn_in.num_draws:,}")


def suggested_burn_in(axes: Sequence[Axes], subject: Subject) -> None:
    # Unless a crowd shares the level, some of its chains always fail by chance.
    level = _LEVEL / subject.num_chains if is_crowd(subject.num_chains) else _LEVEL
    test = heidelberger_welch(subject.values, pvalue=level, chain_axis=0)
    for index, ax in enumerate(axes):
        if ax.lines:
            _mark_burn_in(ax, np.asarray(test.start)[:, index], subject.num_draws)


def _shade(ax: Axes, count: int, label: str) -> None:
    ax.axvspan(0, count, color=GREY, alpha=0.25, linewidth=0, label=label)
    ax.axvline(count, color=INK, linewidth=0.9)


def _outline(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Long chains as the extremes of short stretches. Thinning would hide the spikes."""
    length = values.shape[1]
    if length <= _MOST_TRACE_POINTS:
        return np.arange(length), values
    starts = np.arange(0, length, math.ceil(2 * length / _MOST_TRACE_POINTS))
    extremes = [pick.reduceat(values, starts, axis=1) for pick in (np.fmin, np.fmax)]
    return np.repeat(starts, 2), np.stack(extremes, axis=2).reshape(len(values), -1)


def _rug(ax: Axes, flags: np.ndarray, marker: str, colour: str, label: str) -> None:
    if (draws := np.flatnonzero(flags.any(axis=0))).size:
        _, firsts = np.unique(draws * _MOST_TRACE_POINTS // flags.shape[1], return_index=True)
        style = {"color": colour, "markersize": 4, "transform": ax.get_xaxis_transform()}
        ax.plot(draws[firsts], np.full(firsts.size, 0.03), marker, label=label, **style)


def _mark_burn_in(ax: Axes, starts: np.ndarray, num_draws: int) -> None:
    settled, findings = starts[starts < num_draws], []
    if settled.size and (start := int(settled.max())):
        _shade(ax, start, "suggested burn-in")
        findings.append(f"burn-in {start:,}")
    if num_unsettled := int((starts == num_draws).sum()):
        findings.append(f"{num_unsettled:,} of {plural(len(starts), 'chain')} not stationary")
    if findings:
        note(ax, ", ".join(findings))


def ranks(axes: Sequence[Axes], subject: Subject) -> None:
    num_bins = int(np.clip(subject.num_draws // 10, 2, _MOST_RANK_BINS))
    edges = np.linspace(0, 100, num_bins + 1)
    for index, ax in enumerate(axes):
        shares = _rank_shares(subject.values[:, :, index], num_bins)
        ax.set(xlabel="rank among all chains (%)", ylabel="share / expected")
        if is_blank(ax, shares, "needs two chains" if subject.num_chains == 1 else "undefined"):
            continue
        steps = np.hstack([shares, shares[:, -1:]])
        by_chain(ax, edges, steps, drawstyle="steps-post", linewidth=1.2)
        threshold(ax, 1)
        ax.set(xlim=(0, 100), ylim=(0, max(2, 1.05 * shares.max())))


def _rank_shares(values: np.ndarray, num_bins: int) -> np.ndarray:
    """Each chain's count in each bin of ranks, over the count that mixed chains expect."""
    if (order := rising_order(values)) is None:
        return np.full((len(values), num_bins), np.nan)
    cells = order // values.shape[1] * num_bins + np.arange(values.size) * num_bins // values.size
    counts = np.bincount(cells, minlength=len(values) * num_bins).reshape(-1, num_bins)
    return counts / counts.mean(axis=0)


def rising_order(values: np.ndarray) -> np.ndarray | None:
    """Of the flattened `(chain, draw)` matrix, or None if there are no chains to tell apart."""
    if len(values) == 1 or not np.isfinite(values).all() or values.min() == values.max():
        return None
    # Ties are broken at random, so that discrete variables also give flat lines.
    shuffled = np.random.default_rng(0).permutation(values.size)
    return shuffled[np.argsort(values.ravel()[shuffled], kind="stable")]


def autocorrelation(axes: Sequence[Axes], subject: Subject, max_lag: int | None = None) -> None:
    if max_lag is None:
        max_lag = int(np.clip(subject.num_draws // 20, min(20, subject.num_draws - 1), 1000))
    correlations = np.asarray(
        autocorrelation_of_draws(subject.values, max_lag=max_lag, chain_axis=0)
    )
    for index, ax in enumerate(axes):
        ax.set(xlabel="lag", ylabel="autocorrelation")
        if not is_blank(ax, lines := correlations[:, :, index]):
            by_chain(ax, np.arange(max_lag + 1), lines, linewidth=1.2)
            threshold(ax, 0)
            ax.set_ylim(min(-0.2, np.nanmin(lines) - 0.05), 1.05)
            ax.margins(x=0)


def geweke(axes: Sequence[Axes], subject: Subject) -> None:
    def after(start: int) -> np.ndarray:
        return np.asarray(geweke_of_draws(subject.values[:, start:], chain_axis=0))

    starts = np.unique(np.linspace(0, subject.num_draws // 2, num_points(subject)).astype(int))
    scores = np.stack(list(map(after, starts)), axis=1)
    for index, ax in enumerate(axes):
        ax.set(xlabel="draws discarded", ylabel="Geweke z-score")
        if not is_blank(ax, lines := scores[:, :, index]):
            by_chain(ax, starts, lines, marker="o", markersize=3, linewidth=0.6)
            threshold(ax, _GEWEKE_LIMIT, f"±{_GEWEKE_LIMIT}")
            threshold(ax, -_GEWEKE_LIMIT)
