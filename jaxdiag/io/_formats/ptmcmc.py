"""PTMCMCSampler's `chain_1.txt`, and the `.core` file in which la_forge keeps it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxdiag._util.words import plural
from jaxdiag.io._formats import hdf5
from jaxdiag.io._formats.labelled import as_text, component_names
from jaxdiag.io._formats.repeats import read_names
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.sheet import Sheet

# They end every row. The names are la_forge's.
_OWN_COLUMNS = ["lnpost", "lnlike", "chain_accept", "pt_chain_accept"]
_NAMES_FILES = ("pars.txt", "params.txt")
_TEMPERATURE_IN_NAME = re.compile(r"chain_(hot|\d+(?:\.\d+)?(?:e\+\d+)?)\.txt(?:\.gz)?")


def read_chain(sheet: Sheet, memory: MemoryBudget) -> Reading | None:
    """The chain that `sheet` holds, or None if it is not PTMCMCSampler's."""
    path, width = Path(sheet.source), len(sheet.names) - len(_OWN_COLUMNS)
    rates = sheet.numbers[:, -2:]
    if sheet.has_header or sheet.labels or width < 1 or not rates.size:
        return None
    named = _TEMPERATURE_IN_NAME.fullmatch(path.name)
    names_file = next(filter(Path.is_file, map(path.with_name, _NAMES_FILES)), None)
    names = read_names(names_file, memory) if names_file else []
    are_rates = not ((rates < 0) | (rates > 1)).any()
    if len(names) != width or not (named or are_rates):
        if not (named and are_rates and (names or path.with_name("jumps.txt").is_file())):
            return None
        if names and len(names) != len(sheet.names):
            raise refusal(
                sheet.source,
                f"it has {plural(width, 'column')} before PTMCMCSampler's own four, but "
                f"{names_file} has {plural(len(names), 'name')}. Give it one for each.",
            )
    if not names:
        names = component_names("x", [range(width)])
        sheet.remarks.append(f"{sheet.source}: has no pars.txt. Named the columns x[0] on.")
    if named and _is_hot(named[1], sheet.numbers):
        raise refusal(
            sheet.source,
            f"this is PTMCMCSampler's chain at the temperature {named[1]}, which does not sample "
            "the posterior. Give only the chain at temperature 1 of each run.",
        )
    reading = _reading(sheet.source, names, sheet.numbers, sheet.remarks)
    reading.holds_burn_in = True
    return reading


def is_core(datasets: dict[str, Any]) -> bool:
    return {"chain", "params"} <= datasets.keys() and datasets["chain"].ndim == 2


def read_core(source: str, file: Any, memory: MemoryBudget) -> Reading:
    groups, datasets = hdf5.members(source, file)
    names = list(map(as_text, hdf5.load(source, datasets["params"], memory).ravel()))
    rows = hdf5.load(source, datasets["chain"], memory).astype(np.float64, copy=False)
    if rows.shape[1] not in (len(names), len(names) + len(_OWN_COLUMNS)):
        raise refusal(
            source,
            f"this core of la_forge has {plural(len(names), 'name')} for "
            f"{plural(rows.shape[1], 'column')}. Save it again with one for each.",
        )
    metadata = hdf5.members(source, groups["metadata"])[1] if "metadata" in groups else {}
    burn = max(int(hdf5.load(source, metadata["burn"], memory)), 0) if "burn" in metadata else 0
    if burn >= len(rows):
        raise refusal(source, "it holds no draws after its burn-in. Lower that with set_burn.")
    remarks = [f"{source}: dropped the {plural(burn, 'draw')} that it marks as burn-in."]
    reading = _reading(source, names, rows[burn:], remarks if burn else [])
    reading.holds_burn_in = not burn
    return reading


def _reading(source: str, names: list[str], rows: np.ndarray, remarks: list[str]) -> Reading:
    names = [*names, *_OWN_COLUMNS][: rows.shape[1]]
    variables = [index for index, name in enumerate(names) if name not in _OWN_COLUMNS]
    return Reading(
        source,
        names=[names[index] for index in variables],
        chains=[rows[:, variables]],
        stats={name: [rows[:, names.index(name)]] for name in _OWN_COLUMNS if name in names},
        remarks=remarks,
    )


def _is_hot(label: str, rows: np.ndarray) -> bool:
    """The file's name holds the temperature, but a whole number may be a user's count of runs."""
    if not label.isdecimal() or float(label) <= 1:
        return label == "hot" or float(label) > 1
    log_posterior, log_likelihood = rows[np.isfinite(rows[:, -4:-2]).all(axis=1), -4:-2].T
    # At the true temperature only the log prior is left, which varies less.
    hot, cold = (log_posterior - log_likelihood / t for t in (float(label), 1))
    return bool(hot.size and hot.std() < cold.std())
