"""Bring the tables that pandas, xarray and R export to a row per draw, a column per variable."""

import itertools
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxdiag._util.words import listed, quoted
from jaxdiag.io._formats.labelled import component_names
from jaxdiag.io._messages import refusal
from jaxdiag.io._text.bookkeeping import Bookkeeping, canonical, is_bookkeeping, is_chain, ranks
from jaxdiag.io._text.sheet import Factor, Sheet

_TUPLE_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(?<![\w.])(-?\d[\d.]*+|True|False)(?=[,)])""")
_OTHER_GROUP = re.compile(
    r"(?:warmup_|unconstrained_)\w+|prior|log_likelihood|log_prior|predictions|\w+_predictive"
    r"|sample_stats_prior|\w+_data"
)
_NAMED_CHAIN = (
    re.compile(r"chain[ ._:]?(?P<chain>\d+)(?:[ ._:](?P<name>.+))?", re.IGNORECASE),
    re.compile(r"(?P<name>.+)[ ._:]chain[ ._:]?(?P<chain>\d+)", re.IGNORECASE),
)
_NUMBERED_CHAIN = re.compile(r"X?(?P<chain>\d+)\.(?P<name>.+)")
_REPEATED_NAME = re.compile(r"(?P<name>.+?)(?:\.(?P<chain>\d+))?")
_LABELS_OF_FITS = {"fit", "run", "model", "sampler", "seed", "rep", "replicate", "repetition"}
_MOST_DIMENSIONS = 8


def split_tuples(sheet: Sheet) -> Sheet:
    """Take apart ArviZ's names like `('posterior', 'mu')` and its row names like `(0, 1)`."""
    for column, items in enumerate(map(_items, sheet.names)):
        if items and (
            items[0] in ("posterior", "sample_stats") or _OTHER_GROUP.fullmatch(items[0])
        ):
            sheet.groups[column] = items.pop(0) if items[1:] else "posterior"
        if items:
            name, *labels = items
            stem = name.partition("[")[0] if labels else name
            (sheet.names[column],) = component_names(stem, [[label] for label in labels])
    is_named = canonical(sheet.names[0]) not in ("", "sample")
    if 0 not in sheet.labels or is_named or any(map(is_chain, sheet.names)):
        return sheet
    codes, levels = sheet.labels[0]
    pairs = list(map(_items, levels))
    is_pair = np.array([len(pair) == 2 for pair in pairs])[codes]
    if is_pair.mean() <= 0.5:
        return sheet
    if not is_pair.all():
        row = int(is_pair.argmin())
        raise sheet.refusal(row, "the row's name is no (chain, draw) pair. Remove the row.")
    # The draws get a new last column, so that the others keep their positions.
    numbers = np.column_stack([sheet.numbers, np.empty(len(codes))])
    sheet = replace(sheet, names=["chain", *sheet.names[1:], "draw"], numbers=numbers)
    del sheet.labels[0]
    chains, draws = map(list, zip(*pairs, strict=True))
    if len(set(chains)) > len(set(draws)):
        sheet.remarks.append(
            f"{sheet.source}: took the row names for (chain, draw), which gives more chains than "
            "draws. If the draw comes first, give the two as named columns."
        )
    sheet.interpret(0, Factor(codes, chains))
    sheet.interpret(len(sheet.names) - 1, Factor(codes, draws))
    return sheet


def _items(text: str) -> list[str]:
    """The items of a tuple as Python prints it, NumPy's scalars included."""
    if not (text.startswith("(") and text.endswith(")") and "," in text):
        return []
    return list(filter(None, map("".join, _TUPLE_ITEM.findall(text))))


def stack_chains(sheet: Sheet) -> Sheet:
    """Put chains that lie side by side, as in `chain1.mu, chain2.mu`, below each other."""
    if any(map(is_chain, sheet.names)) or not (chains := _columns_of_chains(sheet)):
        return sheet
    names, num_rows = list(chains[0]), len(sheet.numbers)
    shared = [index for index, name in enumerate(sheet.names) if _is_shared(sheet, index, name)]
    blocks = [sheet.numbers[:, [*shared, *(chain[name] for name in names)]] for chain in chains]
    sheet.remarks.append(
        f"{sheet.source}: took columns such as {quoted(sheet.names[chains[1][names[0]]])} for "
        f"{len(chains):,} chains side by side. If they are variables, add a column named chain."
    )
    return replace(
        sheet,
        names=[*(sheet.names[index] for index in shared), *names, "chain"],
        numbers=np.column_stack([np.vstack(blocks), np.arange(len(chains)).repeat(num_rows)]),
        place=lambda row: sheet.place(row % num_rows),
        labels={
            shared.index(index): Factor(np.tile(codes, len(chains)), levels)
            for index, (codes, levels) in sheet.labels.items()
        },
    )


def _is_shared(sheet: Sheet, column: int, name: str) -> bool:
    return column in sheet.labels or is_bookkeeping(name)


def _columns_of_chains(sheet: Sheet) -> list[dict[str, int]]:
    """For each chain, the column of each variable. Empty unless the names show several chains."""
    own = {name: i for i, name in enumerate(sheet.names) if not _is_shared(sheet, i, name)}
    for pattern in (*_NAMED_CHAIN, _NUMBERED_CHAIN, _REPEATED_NAME):
        found: dict[int, dict[str, int]] = defaultdict(dict)
        for name, column in own.items():
            if match := pattern.fullmatch(name):
                found[int((match["chain"] or "-1")[:18])][match["name"] or "x"] = column
        chains = [found[number] for number in sorted(found)]
        # R and pandas tell repeated names apart as mu, mu.1, mu.2. A vector has no bare mu.
        if len(chains) < 2 or (pattern is _REPEATED_NAME and -1 not in found):
            continue
        are_alike = all(chain.keys() == chains[0].keys() for chain in chains)
        if are_alike and sum(map(len, chains)) == len(own):
            return chains
        examples = listed([sheet.names[min(chain.values())] for chain in chains[:2]])
        doubt = f"it is ambiguous whether columns such as {examples} are chains side by side"
        remedy = "Give every chain the same variables and no others, or add a column named chain."
        if pattern in _NAMED_CHAIN:
            raise refusal(sheet.source, f"{doubt}. {remedy}")
        if pattern is _NUMBERED_CHAIN and are_alike:
            sheet.remarks.append(f"{sheet.source}: {doubt}. Took them for variables. {remedy}")
    return []


def spread_components(sheet: Sheet, bookkeeping: Bookkeeping) -> Sheet | None:
    """Give a column to each component, if there is a row for each, as in xarray's data frames."""
    if bookkeeping.chain is None or bookkeeping.counter is None:
        return None
    keys, rows = [bookkeeping.chain, bookkeeping.counter], bookkeeping.rows
    chain, draw = (ranks(sheet, column, rows).codes for column in keys)
    draw = np.unique(chain * len(rows) + draw, return_inverse=True)[1]
    dimensions = _find_dimensions(sheet, bookkeeping, draw, max(keys))
    if not dimensions:
        return None
    shape = (int(draw.max()) + 1, *(len(levels) for _, levels in dimensions))
    grid = np.full(shape, -1)
    grid[(draw, *(codes for codes, _ in dimensions))] = rows
    if grid.min() < 0:
        return None
    first_rows = grid.reshape(len(grid), -1)[:, 0]
    names, columns = ["chain", "draw"], [chain[np.searchsorted(rows, first_rows)]]
    columns.append(sheet.numbers[first_rows, bookkeeping.counter])
    for name, column in sheet.numeric_columns(bookkeeping.others[len(dimensions) :]).items():
        values, labels = sheet.numbers[grid, column], []
        for axis, (_, levels) in enumerate(dimensions, start=1):
            # A variable that lacks a dimension is repeated along it.
            first = values.take([0], axis)
            if np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
                values = first
            else:
                labels.append(levels)
        names += component_names(name, labels)
        columns.append(values.reshape(len(grid), -1))
    used = [sheet.names[column] for column in bookkeeping.others[: len(dimensions)]]
    sheet.remarks.append(
        f"{sheet.source}: has several rows for each draw. Took {listed(used)} to label components."
    )
    return Sheet(
        sheet.source,
        names,
        np.column_stack(columns),
        lambda row: sheet.place(first_rows[row]),
        remarks=sheet.remarks,
    )


def _find_dimensions(
    sheet: Sheet, bookkeeping: Bookkeeping, draw: np.ndarray, last_key: int
) -> list[Factor]:
    """The first columns, if their combinations account for the rows of each draw."""
    dimensions: list[Factor] = []
    size = draw.max() + 1
    for column in itertools.islice(bookkeeping.others[:-1], _MOST_DIMENSIONS):
        if size >= len(draw):
            break
        codes, levels = ranks(sheet, column, bookkeeping.rows)
        # xarray runs through a later column faster. Stacked fits come one after the other.
        is_stacked = column > last_key and 0 < np.count_nonzero(np.diff(codes)) < len(levels)
        if is_stacked or canonical(sheet.names[column]) in _LABELS_OF_FITS:
            return []
        dimensions.append(Factor(codes, levels))
        size *= len(levels)
    return dimensions if size == len(draw) else []
