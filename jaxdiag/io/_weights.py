"""Importance weights among the columns of a file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdiag._draws.sampler_columns import IMPORTANCE_WEIGHTS
from jaxdiag._util.words import listed, quoted
from jaxdiag.io._formats.repeats import WEIGHT_NAMES, are_normalised
from jaxdiag.io._formats.tempering import tempered_column
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import canonical


def with_weights_as_stats(files: Sequence[Reading]) -> Sequence[Reading]:
    """The files, whose variables are in one order, once the weights are no longer among those."""
    names = files[0].names
    found = [index for index in range(len(names)) if _is_weight(files, index)]

    def moved(file: Reading) -> Reading:
        return replace(
            file,
            names=[name for index, name in enumerate(names) if index not in found],
            chains=[np.delete(chain, found, axis=1) for chain in file.chains],
            stats=file.stats | {names[i]: [chain[:, i] for chain in file.chains] for i in found},
        )

    files = list(map(moved, files)) if found else files
    for file in files:
        _require_usable(file)
    return files


def log_weights_in(
    stats: dict[str, np.ndarray], source: str, remarks: list[str]
) -> np.ndarray | None:
    """The `(chain, draw)` log weights among the sampler's columns. Equal ones weigh nothing."""
    with np.errstate(divide="ignore"):
        logs = {
            name: np.array(column, float) if _is_log(name) else np.log(column, dtype=float)
            for name, column in stats.items()
            if _names_weights(name)
            and np.nanmin(column, initial=np.inf) < np.nanmax(column, initial=-np.inf)
        }
    if not logs:
        return None
    (name, chosen), shares = (
        next(iter(logs.items())),
        [np.exp(x - np.nanmax(x)) for x in logs.values()],
    )
    if not np.allclose(shares, shares[0], atol=1e-3, equal_nan=True):
        raise refusal(source, f"{listed(list(logs))} weight the draws differently. Keep one.")
    remarks.append(f"Took {quoted(name)} for importance weights. If it is a variable, rename it.")
    return chosen


def cooled(
    log_weights: np.ndarray | None,
    stats: dict[str, np.ndarray],
    temperature: float,
    remarks: list[str],
) -> np.ndarray | None:
    """The log weights that also take tempered draws to the posterior."""
    if temperature == 1 or (tempered := tempered_column(stats)) is None:
        return log_weights
    remarks.append(
        f"The chains were sampled at a temperature of {temperature:g}. "
        "Weighted their draws to stand for the posterior."
    )
    return (1 - temperature) * tempered + (0 if log_weights is None else log_weights)


def _names_weights(name: str) -> bool:
    return name.lower() in IMPORTANCE_WEIGHTS or canonical(name) in WEIGHT_NAMES


def _is_log(name: str) -> bool:
    return "log" in name.lower() or name.lower().startswith("ln")


def _is_weight(files: Sequence[Reading], index: int) -> bool:
    """A model can have a `weight` too, but its draws do not add up to one."""
    name = files[0].names[index]
    if name.lower() not in WEIGHT_NAMES:
        return name == ".log_weight"
    by_file = [[chain[:, index] for chain in file.chains] for file in files]
    pools = by_file[0][:1], by_file[0], [chain for chains in by_file for chain in chains]
    return any(are_normalised(np.concatenate(pool)) for pool in pools)


def _require_usable(file: Reading) -> None:
    for name in filter(_names_weights, file.stats):
        lowest = -np.inf if _is_log(name) else 0
        if all(np.isnan(chain).all() for chain in file.stats[name]):
            continue  # an empty column
        for number, chain in enumerate(file.stats[name]):
            if (faulty := np.flatnonzero(~((chain >= lowest) & (chain < np.inf)))).size:
                raise refusal(
                    file.source,
                    f"{quoted(name)} is {chain[faulty[0]]:g} in draw {faulty[0]:,} of chain "
                    f"{number}, which is no importance weight. Correct it, or rename the column "
                    "if it is a variable.",
                )
