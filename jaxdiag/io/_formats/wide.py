"""Tables with a row per draw: plain CSV, and the logs of BEAST, MrBayes, RevBayes and cobaya."""

from collections import defaultdict

import numpy as np

from jaxdiag._draws.sampler_columns import IMPORTANCE_WEIGHTS, marks_divergences, sampler_names
from jaxdiag._util.words import listed
from jaxdiag.io._formats import repeats
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import (
    TRACE_LOG_COUNTER,
    Bookkeeping,
    canonical,
    ranks,
    stacked_fits,
)
from jaxdiag.io._text.sheet import Sheet

_TRACE_LOG_DENSITIES = {"posterior", "joint", "likelihood", "lnl", "lnlike"}
_FEWEST_ROWS_OF_PADDING = 5  # fewer rows of NaN are more likely failed draws
_SUMMARY_COLUMNS = {"r_hat", "rhat", "ess_bulk", "n_eff"}


def read_wide(sheet: Sheet, bookkeeping: Bookkeeping, memory: MemoryBudget) -> Reading:
    if (
        sheet.labels
        and _SUMMARY_COLUMNS & set(map(canonical, sheet.names))
        and bookkeeping.chain is None
    ):
        raise refusal(sheet.source, "this is a summary with a row per variable. Give the draws.")
    counts = repeats.find_counts(sheet)
    is_one_run = counts is not None or _is_trace_log(sheet, bookkeeping)
    chains = _rows_of_chains(sheet, bookkeeping)
    # A model can have a whole-numbered `step`, which would go back and forth.
    uncounted = [x for x in bookkeeping.spare_counters if _falls(sheet.numbers[:, x], chains)]
    columns = [x for x in sorted(bookkeeping.others + uncounted) if x != counts]
    variables, stats = _variables_and_stats(sheet, columns, is_one_run, counts is not None)
    if not sheet.has_header:
        sheet.remarks.append(
            f"{sheet.source}: has no header. Named the columns x[0], x[1] and so on."
        )
    if bookkeeping.chain is None and not is_one_run:
        sheet.remarks.append(f"{sheet.source}: has no chain column. Read it as one chain.")
    if bookkeeping.counter is None:
        _remark_on_sections(sheet, bookkeeping, len(chains))
    if counts is not None:
        if (times := repeats.repeat_counts(sheet, counts, memory)) is None:
            stats[sheet.names[counts]] = counts
        else:
            chains = [np.arange(len(times))[rows].repeat(times[rows]) for rows in chains]

    values = sheet.select(list(variables.values()))
    reading = Reading(
        sheet.source,
        names=list(variables),
        chains=[values[rows] for rows in chains],
        stats={name: [sheet.numbers[rows, x] for rows in chains] for name, x in stats.items()},
        remarks=sheet.remarks,
        holds_burn_in=is_one_run,
    )
    if not is_one_run:
        reading.drop_padding(fewest=_FEWEST_ROWS_OF_PADDING)
    return reading


def _variables_and_stats(
    sheet: Sheet, columns: list[int], is_one_run: bool, has_counts: bool
) -> tuple[dict[str, int], dict[str, int]]:
    """The columns of each, by name. The header's groups decide, or else the names do."""
    by_group = defaultdict(list)
    for column in columns:
        by_group[sheet.groups.get(column, "posterior")].append(column)
    variables = sheet.numeric_columns(by_group.pop("posterior", ()))
    stats = sheet.numeric_columns(by_group.pop("sample_stats", ()))
    if by_group:
        sheet.remarks.append(f"{sheet.source}: set aside the columns of {listed(list(by_group))}.")
    own = list(filter(repeats.is_own_column, variables)) if has_counts else []
    if not is_one_run and not sheet.groups:
        own = sampler_names(variables, sheet.remarks)
    return variables, stats | {name: variables.pop(name) for name in own}


def _falls(column: np.ndarray, chains: list[np.ndarray] | list[slice]) -> bool:
    return any((np.diff(column[rows]) < 0).any() for rows in chains)


def _is_trace_log(sheet: Sheet, bookkeeping: Bookkeeping) -> bool:
    names = [name.lower() for name in sheet.names]
    counter = None if bookkeeping.counter is None else names[bookkeeping.counter]
    if counter not in (*TRACE_LOG_COUNTER, "iteration") or "chain" in names:
        return False
    if any(name in IMPORTANCE_WEIGHTS or marks_divergences(name) for name in names):
        return False  # a trace log has none, and as variables they would be lost
    is_laid_out_as_one = sheet.separator == "\t" and bookkeeping.counter == 0
    return is_laid_out_as_one or bool(_TRACE_LOG_DENSITIES.intersection(names))


def _remark_on_sections(sheet: Sheet, bookkeeping: Bookkeeping, num_chains: int) -> None:
    """Without a counter, stacked fits show only as more long sections than there are chains."""
    rows = bookkeeping.rows
    starts_section = np.zeros(len(rows) - 1, bool)
    for column in {bookkeeping.chain, *sheet.labels}:
        if column is not None:
            starts_section |= np.diff(ranks(sheet, column, rows).codes) != 0
    if num_chains <= np.count_nonzero(starts_section) < len(rows) / 2:
        sheet.remarks.append(
            f"{sheet.source}: its labels split a chain into several blocks, and no column counts "
            "the draws. Joined the blocks, which is wrong if they are stacked fits."
        )


def _rows_of_chains(sheet: Sheet, bookkeeping: Bookkeeping) -> list[np.ndarray] | list[slice]:
    """The rows of each chain, in the order in which they were drawn."""
    rows, counter = bookkeeping.rows, bookkeeping.counter
    if bookkeeping.chain is None and counter is None and len(rows) == len(sheet.numbers):
        return [slice(None)]
    chain = np.zeros_like(rows)
    if bookkeeping.chain is not None:
        chain = ranks(sheet, bookkeeping.chain, rows).codes
    step = rows if counter is None else sheet.numbers[rows, counter]
    order = np.lexsort((step, chain))
    rows, starts_chain = rows[order], np.diff(chain[order]) != 0
    twice = np.flatnonzero(~starts_chain & (np.diff(step[order]) == 0))
    if twice.size:
        raise stacked_fits(sheet, rows[twice[0] :][:2], [bookkeeping.chain, counter])
    return np.split(rows, np.flatnonzero(starts_chain) + 1)
