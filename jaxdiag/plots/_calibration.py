"""The ranks of a calibration."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdiag._draws.selection import checked_patterns, matching
from jaxdiag._util import options
from jaxdiag._util.optional import require
from jaxdiag._util.words import plural
from jaxdiag.plots._layout import finish, grid
from jaxdiag.plots._style import BLUE, GREY, RED, note

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def calibration(result: Any, *, variables: Any = None, max_variables: int = 6) -> "Figure":
    """How many true values rank below each place among their draws, less the expected share.

    All lines of a calibrated model stay in their bands, but for the chance `alpha`. A hump means
    that the posteriors are shifted. A wave that begins upwards means that they are too narrow, and
    one that begins downwards too wide. Of more than `max_variables`, it shows the worst.
    """
    from jaxdiag.samplers._calibration import Calibration, uniformity  # which loads the samplers

    require("matplotlib", "plots")
    if not isinstance(result, Calibration):
        raise TypeError(f"result is a {type(result).__name__}. Pass what calibrate returned.")
    if not (count := len(result._usable_ranks)):
        raise ValueError("No fit has draws to plot. Print the result to see why.")
    names, pvalues, patterns = result._names, result._pvalues, checked_patterns(variables)
    rows = np.arange(len(names)) if patterns is None else matching(names, patterns)
    most = options.integer("max_variables", max_variables, 1)
    shown = np.sort(rows[np.argsort(pvalues[rows], kind="stable")[:most]])

    def excess(counts: np.ndarray) -> np.ndarray:
        return np.pad(counts / count - uniformity.SHARES, 1)

    x, axes = 100 * np.r_[0, uniformity.SHARES, 1], grid([names[row] for row in shown])
    band, label = list(map(excess, result._band)), f"{100 * (1 - result.alpha):g}% band for all"
    for ax, row in zip(axes, shown, strict=True):
        fails = pvalues[row] < result.alpha
        line = excess(uniformity.counts_below(result._usable_ranks[:, row]))
        ax.fill_between(x, *band, color=GREY, alpha=0.25, lw=0, label=label)
        ax.plot(x, line, color=RED if fails else BLUE, linewidth=1.4)
        ax.set(xlabel="rank of the true value (%)", ylabel="ECDF less expected", xlim=(0, 100))
        if fails:
            note(ax, result._shape(row))
    extent = plural(result.num_fits, "fit") + f", the worst {len(shown)}" * (len(shown) < len(rows))
    unconverged = f", {result.num_unconverged:,} not converged" * (result.num_unconverged > 0)
    return finish(axes, repr(result).partition(":")[0], extent + unconverged)
