"""A pandas `DataFrame`, as the table that its `to_csv` would write."""

from typing import Any

import numpy as np

from jaxdiag.io._formats.tables import read_table
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import is_chain
from jaxdiag.io._text.levels import joined_names
from jaxdiag.io._text.sheet import Factor, Sheet


def read_frame(frame: Any) -> Reading:
    index = frame.index
    if not any(index.names):
        index = index.to_flat_index()  # unnamed levels become row names like (0, 1)
    levels = {
        position: index.get_level_values(position)
        for position, name in enumerate(index.names)
        if name is None or name not in list(frame.columns)
    }
    names = [_name(level.name) for level in levels.values()] + _column_names(frame.columns)
    sheet = Sheet("DataFrame", names, np.empty((len(frame), len(names))), "row {}".format)
    for position, column in enumerate([*levels.values(), *(x for _, x in frame.items())]):
        if column.dtype.kind in "biuf":
            sheet.numbers[:, position] = column.to_numpy(float, na_value=np.nan)
        else:
            codes, values = column.factorize()
            missing = [""] if codes.min(initial=0) < 0 else []  # its code is -1
            sheet.interpret(position, Factor(codes, [*map(str, values), *missing]))
    return read_table(sheet, MemoryBudget(None))


def _column_names(columns: Any) -> list[str]:
    levels = list(map(_name, columns.names))
    # A level of chains comes from unstack or pivot, and one of labels from anesthetic.
    if not any(is_chain(level) or level == "labels" for level in levels):
        return list(map(_name, columns))
    labels = columns if len(levels) > 1 else ([label] for label in columns)
    return joined_names([list(map(_name, own)) for own in labels], levels)


def _name(label: Any) -> str:
    return "" if label is None else str(label).strip()
