"""Pictures of convergence. They need the extra `plots`.

Each function takes any draws, a `Run` or a `Chains`, and returns a matplotlib figure that pyplot
does not know of. All but `calibration` share these keyword arguments:

    variables: a name or several: `"theta[1]"`, `"theta"` for all its components, or with `*`, `?`.
    max_variables: if there are more than this (5), show the worst by R-hat and ESS.
    num_draws, chain_axis, draw_axis: as for every diagnostic.
"""

from jaxdiag.plots._calibration import calibration
from jaxdiag.plots._figures import (
    autocorrelation,
    energy,
    geweke,
    overview,
    pairs,
    rank_ecdf,
    ranks,
    run_length,
    shrink,
    trace,
)

__all__ = [
    "autocorrelation",
    "calibration",
    "energy",
    "geweke",
    "overview",
    "pairs",
    "rank_ecdf",
    "ranks",
    "run_length",
    "shrink",
    "trace",
]
