"""Pages of panels, with their titles and legend."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxdiag._util.words import short_name
from jaxdiag.plots._style import AS_TYPED, BLUE, CHAIN_COLOURS, SKY, SMALL, Axes, is_crowd
from jaxdiag.plots._subject import Subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches.
_ROW_HEIGHT = 1.75
_MARGINS = 0.9
_PANEL_WIDTH = 4.2
_SMALLEST_SQUARE = 8.0
_LEGEND_ENTRY_WIDTH = 1.25


def rows(subject: Subject, widths: Sequence[float]) -> np.ndarray:
    """A row of axes for each variable, with the given widths."""
    axes = _page(len(subject.names), widths)
    _name(axes[:, 0], subject.names)
    return axes


def grid(names: Sequence[str]) -> np.ndarray:
    """One axes for each name, in rows."""
    count = len(names)
    num_columns = 1 if count == 1 else 2 if count in (2, 4) else 3
    widths = [_PANEL_WIDTH if count > 1 else 1.6 * _PANEL_WIDTH] * num_columns
    axes = _page(math.ceil(count / num_columns), widths, 1.4 * _ROW_HEIGHT).ravel()
    for unused in axes[count:]:
        unused.remove()
    _name(axes[:count], names)
    return axes[:count]


def triangle(names: Sequence[str]) -> np.ndarray:
    """A square of axes with a row and a column for each name, without those above the diagonal."""
    side = max(_ROW_HEIGHT, _SMALLEST_SQUARE / len(names))
    axes = _page(len(names), [side] * len(names), side)
    for (row, column), ax in np.ndenumerate(axes):
        ax.locator_params(axis="x", nbins=3, integer=False)
        if column > row:
            ax.remove()
    for name, left, bottom in zip(map(short_name, names), axes[:, 0], axes[-1], strict=True):
        left.set_ylabel(name, **AS_TYPED)
        bottom.set_xlabel(name, **AS_TYPED)
    return axes


def finish(axes: np.ndarray, title: str, extent: str, chains_to_name: int = 0) -> "Figure":
    """Add the title and one legend for the whole page."""
    from matplotlib.lines import Line2D

    figure = axes.flat[0].figure
    entries = {}
    if is_crowd(chains_to_name):
        entries["each chain"] = Line2D([], [], color=SKY, alpha=0.6)
        entries["the furthest out"] = Line2D([], [], color=BLUE)
    else:
        colours = CHAIN_COLOURS[:chains_to_name]
        entries = {f"chain {i}": Line2D([], [], color=x) for i, x in enumerate(colours)}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(SMALL + 1)
    if entries:
        across = int(figure.get_figwidth() / _LEGEND_ENTRY_WIDTH)
        place = {"loc": "outside lower center", "ncols": across}
        figure.legend(entries.values(), entries, frameon=False, fontsize=SMALL + 1, **place)
    figure.suptitle(f"{title}: {extent}", fontsize=12, **AS_TYPED)
    return figure


def _page(num_rows: int, widths: Sequence[float], height: float = _ROW_HEIGHT) -> np.ndarray:
    from jaxdiag.plots._page import Page

    figure = Page((sum(widths), num_rows * height + _MARGINS), layout="constrained")
    axes = figure.subplots(num_rows, len(widths), squeeze=False, width_ratios=widths)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=SMALL)
        ax.locator_params(axis="x", nbins=5, integer=True, min_n_ticks=1)
        ax.locator_params(axis="y", nbins=4)  # ticks are most of the time to lay out a page
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_fontsize(SMALL)
    return axes


def _name(axes: Sequence[Axes] | np.ndarray, names: Sequence[str]) -> None:
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(short_name(name), loc="left", fontsize=10, fontweight="bold", **AS_TYPED)
