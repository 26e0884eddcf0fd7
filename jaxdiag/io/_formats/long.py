"""Long tables, with a row for each value of each variable."""

from itertools import product

import numpy as np

from jaxdiag._draws.sampler_columns import marks_divergences, sampler_names
from jaxdiag._util.words import listed, quoted
from jaxdiag.io._formats.repeats import WEIGHT_NAMES
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import Bookkeeping, canonical, ranks, stacked_fits
from jaxdiag.io._text.sheet import Sheet

_NAME = ("parameter", "variable", "param", "name", "term")


def find_name_and_value(sheet: Sheet) -> tuple[int, int] | None:
    """The two columns that make a table long, if it has them."""
    names = [canonical(name) for name in sheet.names]
    labelled = [names.index(name) for name in _NAME if name in names]
    labelled = [index for index in labelled if index in sheet.labels]
    return (labelled[0], names.index("value")) if labelled and "value" in names else None


def read_long(
    sheet: Sheet, bookkeeping: Bookkeeping, name_column: int, value_column: int
) -> Reading:
    if value_column in sheet.labels:
        raise refusal(sheet.source, "its value column holds text. Give it numbers.")
    rows, counter = bookkeeping.rows, bookkeeping.counter
    variable, names = ranks(sheet, name_column, rows)
    if counter is not None and not canonical(sheet.names[counter]):
        counter = None  # row names count values here, not draws
    extras = {
        sheet.names[index]: index
        for index in bookkeeping.others
        if index not in (name_column, value_column)
    }
    weights = [name for name in extras if canonical(name) in WEIGHT_NAMES]
    # As text these would be read as NaN, and so as no divergence.
    sheet.numeric_columns(extras[name] for name in extras if marks_divergences(name))
    stat_columns = {name: extras.pop(name) for name in [*sampler_names(extras), *weights]}
    step = None if counter is None else ranks(sheet, counter, rows).codes
    chain = _number_chains(sheet, bookkeeping, extras, variable, step)
    if step is None:
        step = _count_occurrences(chain * len(names) + variable)

    order = np.lexsort((variable, step, chain))
    rows, chain, step, variable = rows[order], chain[order], step[order], variable[order]
    starts_draw = (np.diff(chain, prepend=-1) != 0) | (np.diff(step, prepend=-1) != 0)
    repeats = np.flatnonzero(~starts_draw[1:] & (np.diff(variable) == 0))
    if repeats.size:
        raise stacked_fits(sheet, rows[repeats[0] :][:2], [bookkeeping.chain, counter, name_column])
    grids = [
        _whole_draws(sheet, rows[part], starts_draw[part], variable[part], names)
        for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(chain)) + 1)
    ]

    for name, grid in product(weights, grids):
        if (differs := np.ptp(sheet.numbers[grid, stat_columns[name]], axis=1) > 0).any():
            cause = (
                f"{quoted(name)} differs within this draw. Give a draw one weight, or rename it."
            )
            raise sheet.refusal(grid[differs.argmax(), 0], cause)
    values = [sheet.numbers[grid, value_column] for grid in grids]
    stats = sampler_names(names, sheet.remarks)
    is_variable = ~np.isin(names, stats)
    return Reading(
        sheet.source,
        names=[name for name in names if name not in stats],
        chains=[draws[:, is_variable] for draws in values],
        stats={
            **{name: [draws[:, names.index(name)] for draws in values] for name in stats},
            **{
                name: [sheet.numbers[grid[:, 0], index] for grid in grids]
                for name, index in stat_columns.items()
            },
        },
        remarks=sheet.remarks,
    )


def _number_chains(
    sheet: Sheet,
    bookkeeping: Bookkeeping,
    extras: dict[str, int],
    variable: np.ndarray,
    step: np.ndarray | None,
) -> np.ndarray:
    """Each row's chain: from the chain column, or else from the columns that label whole runs."""
    rows = bookkeeping.rows
    extra_codes = {name: ranks(sheet, index, rows).codes for name, index in extras.items()}
    run_labels = {
        name: codes
        for name, codes in extra_codes.items()
        if codes.any()
        and _all_groups_span(codes, variable)
        and (step is None or _spans_steps(codes, step))
    }
    if bookkeeping.chain is not None:
        if step is None and run_labels:
            raise refusal(
                sheet.source,
                f"{listed(list(run_labels))} may tell several fits apart, and no column counts the "
                "draws. Split the file, or add a column named draw.",
            )
        chain, run_labels = ranks(sheet, bookkeeping.chain, rows).codes, {}
    elif run_labels:
        chain = np.zeros_like(rows)
        for codes in run_labels.values():
            chain = np.unique(chain * len(rows) + codes, return_inverse=True)[1]
        sheet.remarks.append(
            f"{sheet.source}: has no chain column. Took each combination of "
            f"{listed(list(run_labels))} for a chain, {chain.max() + 1:,} in all. "
            "If they are different fits, split the file."
        )
    else:
        chain = np.zeros_like(rows)
        sheet.remarks.append(f"{sheet.source}: has no chain column. Read it as one chain.")
    if unused := [name for name in extras if name not in run_labels]:
        sheet.remarks.append(f"{sheet.source}: set aside {listed(unused)}.")
    return chain


def _all_groups_span(groups: np.ndarray, variable: np.ndarray) -> bool:
    """Whether each group has every variable, as a run does and a label of variables does not."""
    return _count_pairs(groups, variable) == (groups.max() + 1) * (variable.max() + 1)


def _spans_steps(groups: np.ndarray, step: np.ndarray) -> bool:
    """Whether groups share their steps, as runs do and values that change with each draw do not."""
    num_pairs = _count_pairs(groups, step)
    return bool(num_pairs > step.max() + 1 and num_pairs >= 2 * (groups.max() + 1))


def _count_pairs(left: np.ndarray, right: np.ndarray) -> int:
    return len(np.unique(left * (right.max() + 1) + right))


def _count_occurrences(keys: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones are equal to it."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def _whole_draws(
    sheet: Sheet, rows: np.ndarray, starts_draw: np.ndarray, variable: np.ndarray, names: list[str]
) -> np.ndarray:
    """One chain's sorted rows as a `(draw, variable)` grid."""
    starts = np.flatnonzero(starts_draw)
    sizes = np.diff(starts, append=len(rows))
    incomplete = np.flatnonzero(sizes < len(names))
    if not incomplete.size:
        return rows.reshape(-1, len(names))
    draw = incomplete[0]
    if 0 < draw == len(starts) - 1:
        sheet.remarks.append(
            f"{sheet.source}: dropped a last draw that lacks some variables. "
            "The sampler may still be running."
        )
        return rows[: starts[draw]].reshape(-1, len(names))
    lacking = np.setdiff1d(np.arange(len(names)), variable[starts[draw] :][: sizes[draw]])
    raise sheet.refusal(
        rows[starts[draw]],
        f"the draw of this row has no value for {quoted(names[lacking[0]])}. "
        "Give every variable in every draw.",
    )
