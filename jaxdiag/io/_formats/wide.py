"""Tables with a row per draw: plain CSV, and the trace logs of BEAST, MrBayes and RevBayes."""

import numpy as np

from jaxdiag._draws.sampler_columns import sampler_names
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
_SUMMARY_COLUMNS = {"r_hat", "rhat", "ess_bulk", "n_eff"}


def read_wide(sheet: Sheet, bookkeeping: Bookkeeping) -> Reading:
    if (
        sheet.labels
        and _SUMMARY_COLUMNS & set(map(canonical, sheet.names))
        and bookkeeping.chain is None
    ):
        raise refusal(sheet.source, "this is a summary with a row per variable. Give the draws.")
    is_trace_log = _is_trace_log(sheet, bookkeeping)
    columns = sheet.numeric_columns(bookkeeping.others)
    stats = [] if is_trace_log else sampler_names(columns, sheet.remarks)
    if not sheet.has_header:
        sheet.remarks.append(
            f"{sheet.source}: has no header. Named the columns x[0], x[1] and so on."
        )
    if bookkeeping.chain is None and not is_trace_log:
        sheet.remarks.append(f"{sheet.source}: has no chain column. Read it as one chain.")

    chains = _rows_of_chains(sheet, bookkeeping)
    if bookkeeping.counter is None:
        _remark_on_sections(sheet, bookkeeping, len(chains))
    stat_columns = {name: sheet.numbers[:, columns.pop(name)] for name in stats}
    variables = sheet.select(list(columns.values()))
    return Reading(
        sheet.source,
        names=list(columns),
        chains=[variables[rows] for rows in chains],
        stats={name: [column[rows] for rows in chains] for name, column in stat_columns.items()},
        remarks=sheet.remarks,
        holds_burn_in=is_trace_log,
    )


def _is_trace_log(sheet: Sheet, bookkeeping: Bookkeeping) -> bool:
    names = [name.lower() for name in sheet.names]
    counter = None if bookkeeping.counter is None else names[bookkeeping.counter]
    if counter not in (*TRACE_LOG_COUNTER, "iteration") or "chain" in names:
        return False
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
    repeats = np.flatnonzero(~starts_chain & (np.diff(step[order]) == 0))
    if repeats.size:
        raise stacked_fits(sheet, rows[repeats[0] :][:2], [bookkeeping.chain, counter])
    return np.split(rows, np.flatnonzero(starts_chain) + 1)
