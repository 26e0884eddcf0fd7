"""Recognise output that looks like a table of draws but is no Markov chain."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxdiag._draws.sampler_columns import IMPORTANCE_WEIGHTS
from jaxdiag._util.words import quoted
from jaxdiag.io._formats.repeats import WEIGHT_NAMES, is_own_column
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._text.bookkeeping import canonical
from jaxdiag.io._text.sheet import Sheet

# As CosmoSIS, cobaya, getdist and bilby name them.
_NESTED_SAMPLERS = {
    *("cpnest", "dnest4", "dynamic_dynesty", "dynamicdynesty", "dynesty", "multinest", "nautilus"),
    *("nessai", "nested", "nestle", "polychord", "pymultinest", "pypolychord", "ultranest"),
}
_OTHER_METHODS = {
    *("abc", "apriori", "evaluate", "fisher", "grid", "gridmax", "importance", "list", "maxlike"),
    *("minimize", "minuit", "pmc", "poco", "snake", "star", "uncorrelated"),
}
_LIKELIHOODS = {"log_l", "lnl", "lnlike", "loglikelihood", "log_likelihood", "-2logl"}
_NESTED_ARRAYS = ({"logl", "logwt", "samples"}, {"logvol", "logz", "logwt"}, {"logl_birth"})
# Live points and resampled points are in no order, so only the name of their file tells.
_NESTED_FILE = re.compile(
    r"(?:dead-birth|phys_live(?:-birth)?|equal_weights|weighted_post)\.(?:txt|dat|points)(?:\.gz)?$"
)
_DEAD_POINTS = ("_dead-birth.txt", "dead-birth.txt", "ev.dat")
_FEWEST_STEPS = 50


def no_markov_chain(source: str, evidence: str) -> ReadError:
    return refusal(
        source,
        f"{evidence}, so it is not a Markov chain, and R-hat and ESS say nothing about it. "
        "Judge it by its own sampler's diagnostics, or give the output of MCMC.",
    )


def refuse_by_sampler(source: str, sampler: str) -> None:
    if sampler.lower() in _NESTED_SAMPLERS:
        raise no_markov_chain(source, f"it comes from nested sampling ({sampler})")
    if sampler.lower() in _OTHER_METHODS:
        raise no_markov_chain(source, f"it comes from the method {quoted(sampler)}")


def refuse_by_names(source: str, names: Collection[str]) -> None:
    if any(telling <= set(map(canonical, names)) for telling in _NESTED_ARRAYS):
        raise no_markov_chain(source, "it holds the dead points of nested sampling")


def refuse_by_file_name(source: str) -> None:
    """The files of PolyChord, MultiNest and UltraNest."""
    path = Path(source)
    root = Path(source.removesuffix(".gz")).stem
    is_beside = any(path.with_name(root + ending).is_file() for ending in _DEAD_POINTS)
    if is_beside or _NESTED_FILE.search(path.name):
        raise no_markov_chain(source, "its name is that of the output of nested sampling")


def refuse_by_order(sheet: Sheet) -> None:
    """Nested sampling climbs the likelihood, where a Markov chain falls as often as it rises."""
    refuse_by_names(sheet.source, sheet.names)
    width = len(sheet.names)
    for column, name in enumerate(sheet.names):
        values, key = sheet.numbers[:, column], canonical(name)
        if not sheet.has_header:
            # Every nested sampler puts the likelihood before or after the parameters.
            is_ordered = not 2 <= column < width - 3 and _levels_off(values)
        elif key in WEIGHT_NAMES or name.lower() in IMPORTANCE_WEIGHTS:
            is_ordered = _climbs_to_its_peak(values)
        else:
            is_ordered = (key in _LIKELIHOODS or is_own_column(name)) and _is_sorted(values)
        if is_ordered:
            raise no_markov_chain(
                sheet.source, f"its rows climb in order of {quoted(name)}, as in nested sampling"
            )


def _share_of_rises(values: np.ndarray) -> float:
    return float(np.mean(values[1:] > values[:-1])) if len(values) > _FEWEST_STEPS else 0.0


def _is_sorted(values: np.ndarray) -> bool:
    """Either way, as some store minus the log likelihood. The last live points may be unsorted."""
    values = values[np.abs(values) < 1e29]  # beyond lies the stand-in for a likelihood of zero
    return max(_share_of_rises(values), _share_of_rises(-values)) > 0.9


def _levels_off(values: np.ndarray) -> bool:
    """Sorted in shrinking and uneven steps, unlike a counter, a clock or a schedule."""
    if not _is_sorted(values):
        return False
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    early, _, late = map(np.median, np.array_split(steps, 3))
    return bool(early > 3 * late and _share_of_rises(steps) > 0.3)


def _climbs_to_its_peak(weights: np.ndarray) -> bool:
    weights = weights[np.isfinite(weights) & (weights != 0)]  # the first ones underflow
    return weights.size > 0 and _share_of_rises(weights[: weights.argmax() // 2]) > 0.75
