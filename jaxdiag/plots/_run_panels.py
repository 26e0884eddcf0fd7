"""Panels of a statistic against the length of the run."""

from collections.abc import Sequence

import numpy as np

from jaxdiag._diagnostics.psrf import psrf
from jaxdiag.criteria import Psrf
from jaxdiag.plots._style import GREY, INK, RED, Axes, is_blank, note, threshold
from jaxdiag.plots._subject import Subject

_SHORTEST_RUN = 4
_VALUES_TO_SPEND = 5 * 10**7
_DOTS = {"marker": "o", "markersize": 2.5, "linewidth": 1.2}
_XLABEL = "draws per chain"


def num_points(subject: Subject) -> int:
    """Every point costs a pass over the draws, so large draws get fewer."""
    return int(np.clip(_VALUES_TO_SPEND // subject.values.size, 5, 20))


def ess_and_rhat(ess_axes: Sequence[Axes], rhat_axes: Sequence[Axes], subject: Subject) -> None:
    lengths = _lengths(subject, subject.whole.shape[1])
    verdicts = [*map(subject.verdict_after, lengths[:-1]), subject.verdict]
    rhat, bulk, tail = (
        np.stack([verdict.values[name] for verdict in verdicts], axis=1)
        for name in ("rhat", "ess_bulk", "ess_tail")
    )
    limits = {name: np.asarray(bounds) for name, bounds in verdicts[-1].limits.items()}
    for index, ax in enumerate(ess_axes):
        ax.set(xlabel=_XLABEL, ylabel="ESS")
        if not is_blank(ax, bulk[index]):
            ax.plot(lengths, bulk[index], color=INK, label="bulk ESS", **_DOTS)
            ax.plot(lengths, tail[index], color=RED, label="tail ESS", **_DOTS | {"marker": "s"})
            threshold(ax, limits["ess_bulk"][0], "threshold")
            ax.set(xlim=(0, None), ylim=(0, 1.05 * ax.get_ylim()[1]))
    for index, ax in enumerate(rhat_axes):
        ax.set(xlabel=_XLABEL, ylabel="R-hat")
        if not is_blank(ax, rhat[index]):
            ax.plot(lengths, rhat[index], color=INK, **_DOTS)
            _frame_factor(ax, rhat[index], limits["rhat"][1], "threshold")


def shrink(axes: Sequence[Axes], subject: Subject) -> None:
    lengths = _lengths(subject, subject.num_draws)
    factors = np.array([psrf(subject.values, num_draws=n, chain_axis=0) for n in lengths])
    for ax, (point, upper) in zip(axes, factors.T, strict=True):
        ax.set(xlabel=_XLABEL, ylabel="shrink factor (PSRF)")
        if not is_blank(ax, point, "needs two chains" if subject.num_chains == 1 else "undefined"):
            ax.plot(lengths, point, color=INK, label="estimate", **_DOTS)
            ax.plot(lengths, upper, color=RED, label="97.5% bound", **_DOTS | {"marker": "s"})
            _frame_factor(ax, upper, Psrf.max, f"threshold {Psrf.max}")


def _lengths(subject: Subject, longest: int) -> np.ndarray:
    lengths = np.linspace(0, longest, num_points(subject) + 1)[1:].round().astype(int)
    return np.unique(lengths.clip(min(_SHORTEST_RUN, longest)))


def _frame_factor(ax: Axes, factors: np.ndarray, limit: float, label: str) -> None:
    """Mark 1 and the limit. A wild start may leave the panel, so that the end can be read."""
    ax.axhline(1, color=GREY, linewidth=0.6)
    threshold(ax, limit, label)
    later = factors[len(factors) // 4 :]
    reach = max(np.max(later[np.isfinite(later)], initial=1) - 1, limit - 1, 1e-3)
    top = min(ax.get_ylim()[1], 1 + 3 * reach)
    ax.set(xlim=(0, None), ylim=(min(np.nanmin(factors), 1) - 0.05 * (top - 1), top))
    ax.ticklabel_format(axis="y", useOffset=False)
    if np.isinf(factors[-1]):
        note(ax, "ends infinite")
