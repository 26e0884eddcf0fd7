"""Panels on what Hamiltonian Monte Carlo reports: its energy and its divergences."""

import numpy as np

from jaxdiag._diagnostics.ebfmi import LOW_EBFMI
from jaxdiag.plots._style import BLUE, GREY, INK, ORANGE, RED, SMALL, Axes, drawable, is_blank
from jaxdiag.plots._subject import Subject

_MOST_DOTS = 4000
_NUM_BINS = 30
_SPAN_FOR_LOG = 30  # the highest draw over the lowest


def energy(ax: Axes, energies: np.ndarray, ebfmi: float) -> None:
    """One chain's levels and jumps of energy."""
    ax.set(xlabel="energy", ylabel="density")
    energies = drawable(energies)
    jumps = np.diff(energies)
    if is_blank(ax, jumps):
        return
    levels = energies - np.nanmean(energies)
    both = [x[np.isfinite(x)] for x in (levels, jumps)]
    edges = _edges(np.concatenate(both))
    for values, colour, label in zip(both, (BLUE, ORANGE), ("level", "jump"), strict=True):
        density = np.histogram(values, edges)[0] / (values.size * np.diff(edges))
        ax.stairs(density, edges, fill=True, color=colour, alpha=0.5, label=label)
    style = {"color": RED, "fontweight": "bold"} if ebfmi < LOW_EBFMI else {"color": INK}
    ax.set_title(f"E-BFMI {ebfmi:.2f}", loc="right", fontsize=SMALL + 1, **style)


def pairs(axes: np.ndarray, subject: Subject) -> None:
    """Histograms on the diagonal of a square of axes, and each pair of variables below it."""
    in_use = subject.in_use
    columns = drawable(subject.whole[in_use]).T
    divergent = (
        np.zeros(in_use.sum(), bool) if subject.divergent is None else subject.divergent[in_use]
    )
    are_logs = list(map(_suits_log, columns))
    sound, marked = (_at_most_dots(np.flatnonzero(flags)) for flags in (~divergent, divergent))
    for row, column in zip(*np.tril_indices(len(columns)), strict=True):
        ax, x, y = axes[row, column], columns[column], columns[row]
        if is_blank(ax, x + y, "no finite draws"):
            continue
        if are_logs[column]:
            ax.set_xscale("log")
        if row == column:
            _histograms(ax, x, divergent, are_logs[row])
            continue
        if are_logs[row]:
            ax.set_yscale("log")
        dots = {"linestyle": "", "markeredgewidth": 0, "rasterized": True}
        ax.plot(x[sound], y[sound], "o", color=BLUE, alpha=0.25, markersize=2.5, **dots)
        if marked.size:
            ax.plot(x[marked], y[marked], "^", color=RED, markersize=4, label="divergence", **dots)


def _histograms(ax: Axes, values: np.ndarray, divergent: np.ndarray, is_log: bool) -> None:
    """Of all draws and of the divergent ones, each to the same height."""
    is_finite = np.isfinite(values)
    edges = np.exp(_edges(np.log(values[is_finite]))) if is_log else _edges(values[is_finite])
    for rows, style in (
        (is_finite, {"fill": True, "color": GREY, "alpha": 0.5}),
        (is_finite & divergent, {"color": RED}),
    ):
        if (counts := np.histogram(values[rows], edges)[0]).any():
            ax.stairs(counts / counts.max(), edges, **style)
    ax.set_yticks([])


def _edges(values: np.ndarray) -> np.ndarray:
    low, high = values.min(), values.max()
    margin = max(1e-6 * (high - low), 1e-12 * abs(high)) or 0.5
    return np.linspace(low - margin, high + margin, _NUM_BINS + 1)


def _suits_log(values: np.ndarray) -> bool:
    """A funnel shows only once its scale is stretched out."""
    values = values[np.isfinite(values)]
    if not values.size or values.min() <= 0:
        return False
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return bool(
        values.max() / _SPAN_FOR_LOG > values.min() and high - middle > 1.5 * (middle - low)
    )


def _at_most_dots(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(1, -(-rows.size // _MOST_DOTS))]
