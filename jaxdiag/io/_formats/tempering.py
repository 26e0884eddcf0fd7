"""The temperature T of a cobaya, getdist or CosmoMC chain, which samples posterior ** (1 / T)."""

import math
from collections.abc import Mapping

import numpy as np

from jaxdiag._util.words import quoted
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import canonical
from jaxdiag.io._text.fields import to_number

_TEMPERED = ("minuslogpost", "-logpost")  # stored divided by the temperature
_TOLERANCE = 1e-3


def find_temperature(reading: Reading, stated: str | None) -> float:
    columns = {canonical(name): np.concatenate(list(x)) for name, x in reading.stats.items()}
    implied = _implied(columns)
    if stated in (None, "null"):
        return implied or 1.0
    temperature = to_number(str(stated), ".")
    if temperature is None or not 0 < temperature < math.inf:
        cause = f"its stated temperature is {quoted(str(stated))}. Give one above 0."
    elif implied and not math.isclose(implied, temperature, rel_tol=10 * _TOLERANCE):
        cause = (
            f"its stated temperature is {temperature:g}, but its log posterior has one of "
            f"{implied:g}. Put the settings of this run beside it, or move them away."
        )
    elif temperature != 1 and tempered_column(columns) is None:
        cause = (
            f"it was sampled at a temperature of {temperature:g}, and has no column minuslogpost "
            "to undo that with. Give a chain of temperature 1."
        )
    else:
        return temperature
    raise refusal(reading.source, cause)


def tempered_column(stats: Mapping[str, np.ndarray]) -> np.ndarray | None:
    return next((column for name, column in stats.items() if canonical(name) in _TEMPERED), None)


def _implied(columns: dict[str, np.ndarray]) -> float | None:
    """cobaya tempers the log posterior, but not the prior and the likelihood that make it up."""
    if not {"minuslogpost", "minuslogprior", "chi2"} <= columns.keys():
        return None
    with np.errstate(all="ignore"):
        ratios = (columns["minuslogprior"] + columns["chi2"] / 2) / columns["minuslogpost"]
    if not (ratios := ratios[np.isfinite(ratios)]).size:
        return None
    ratio = float(np.median(ratios))
    # Rounding spoils the ratio where the log posterior is near 0.
    if ratio <= 0 or np.mean(np.abs(ratios / ratio - 1) < _TOLERANCE) < 0.9:
        return None
    return 1.0 if abs(ratio - 1) < _TOLERANCE else float(f"{ratio:.5g}")
