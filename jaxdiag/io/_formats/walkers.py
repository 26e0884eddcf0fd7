"""Tables that hold an ensemble's walkers in one run of rows, and say how many there are."""

from dataclasses import replace

import numpy as np

from jaxdiag._util.words import plural
from jaxdiag.io._messages import refusal
from jaxdiag.io._text.bookkeeping import canonical, is_chain
from jaxdiag.io._text.sheet import Sheet

_MOST_COLUMNS = 32


def label_walkers(sheet: Sheet, num_walkers: int, *, is_by_step: bool = False) -> Sheet:
    """`sheet` with a column of walkers. Where their order is not known, the draws show it."""
    num_rows = len(sheet.numbers)
    if any(map(is_chain, sheet.names)):
        return sheet
    if not 0 < num_walkers <= num_rows:
        raise refusal(
            sheet.source,
            f"it states {plural(num_walkers, 'walker')}, but has {plural(num_rows, 'row')}. "
            "Wait for the sampler, or correct the number.",
        )
    num_steps, extra = divmod(num_rows, num_walkers)
    rows = np.arange(num_rows - extra)
    if is_by_step or not _is_by_walker(sheet, num_walkers):
        walker, order = rows % num_walkers, "step by step"
    elif extra:
        raise refusal(
            sheet.source,
            f"its {num_rows:,} rows run walker by walker, but do not divide among its "
            f"{num_walkers:,} walkers. Add a column named walker.",
        )
    else:
        walker, order = rows // num_steps, "one after the other"
    if num_walkers > 1:
        sheet.remarks.append(
            f"{sheet.source}: read its {num_walkers:,} walkers, written {order}, as chains."
        )
    if extra:
        sheet.remarks.append(
            f"{sheet.source}: dropped a last step that only {plural(extra, 'walker')} took. "
            "The sampler may still be running."
        )
    return replace(
        sheet,
        names=[*sheet.names, "walker"],
        numbers=np.column_stack([sheet.numbers[: len(rows)], walker]),
    )


def _is_by_walker(sheet: Sheet, num_walkers: int) -> bool:
    """Whether a row is nearer to the next one than to the one a whole ensemble later."""
    columns = [index for index, name in enumerate(sheet.names) if canonical(name)]
    ranks = []
    for values in sheet.numbers[:, columns[:_MOST_COLUMNS]].T:
        if (values[1:] < values[:-1]).any():  # a counter rises in either order
            ranks.append(np.unique(values, return_inverse=True)[1])
    if not ranks or len(sheet.numbers) <= num_walkers:
        return False
    rows = np.transpose(ranks)
    near, far = (np.abs(rows[lag:] - rows[:-lag]).mean() for lag in (1, num_walkers))
    return bool(near < 0.97 * far)
