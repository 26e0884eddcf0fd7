"""CODA, from JAGS or BUGS: chain files with a block per variable, and an index of the blocks."""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdiag._util.words import listed, plural, quoted
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.fields import is_text
from jaxdiag.io._text.load import Text
from jaxdiag.io._text.sheet import Sheet

_INDEX_ROW = re.compile(r'[ \t]*+"?([^\s"]++)"?[ \t]++(\d{1,18})[ \t]++(\d{1,18})[ \t]*+')
_CHAIN_IN_FILE_NAME = re.compile(r"chain\d+(?=\D*$)")
_POOLED_FILE_NAME = re.compile(r"(.*)(chain0|index0|table\d+)(\.txt(?:\.gz)?)")


class Block(NamedTuple):
    name: str
    first: int  # 1-based and inclusive, like `last`
    last: int


class Index(NamedTuple):
    source: str
    blocks: list[Block]


def parse_index(text: Text) -> Index | None:
    """The index that `text` holds, or None if it is something else."""
    first = _INDEX_ROW.fullmatch(text.rows[0])
    if not first or not is_text(first[1]):
        return None
    blocks = []
    for row, match in enumerate(map(_INDEX_ROW.fullmatch, text.rows)):
        if not match or not 0 < int(match[2]) <= int(match[3]):
            raise text.refusal(
                row, "a CODA index needs a name, a first and a last line here. Correct it."
            )
        blocks.append(Block(match[1], int(match[2]), int(match[3])))
    return Index(text.source, blocks)


def is_chain(sheet: Sheet) -> bool:
    """Whether this is a bare list of iterations and values."""
    if sheet.has_header or sheet.separator not in " \t" or len(sheet.names) != 2:
        return False
    iterations = sheet.numbers[:, 0]
    return bool(
        np.isfinite(iterations).all()
        and (iterations % 1 == 0).all()
        and 2 * np.count_nonzero(np.diff(iterations) > 0) >= len(iterations)
    )


def is_pooled(source: str) -> bool:
    """Whether JAGS wrote this beside its chains, for monitors that pool chains or iterations."""
    path = Path(source)
    if not (match := _POOLED_FILE_NAME.fullmatch(path.name)):
        return False
    stem, kind, suffix = match.groups()
    indexes = ["index", "index0"] if kind == "chain0" else ["index"]
    return all(path.with_name(f"{stem}{index}{suffix}").is_file() for index in indexes)


def index_beside(chain: str) -> str:
    """The index that JAGS or BUGS would have written next to a chain file."""
    path = Path(chain)
    for name in _index_names(path.name):
        if path.with_name(name).is_file():
            return str(path.with_name(name))
    raise refusal(
        chain, "this looks like a CODA chain file, but its index is missing. Give it too."
    )


def chains_beside(index: str) -> list[str]:
    """The chain files that JAGS or BUGS would have written next to an index."""
    path = Path(index)
    found = [other for other in path.parent.iterdir() if path.name in _index_names(other.name)]
    if not found:
        raise refusal(
            index, "this is a CODA index, which holds no draws. Give its chain files too."
        )
    return [str(chain) for chain in sorted(found, key=lambda chain: (len(chain.name), chain.name))]


def read_coda(indexes: Sequence[Index], chains: Sequence[Sheet], ragged: bool) -> list[Reading]:
    return [
        _read_chain(_index_for(position, indexes, chains), chain, ragged)
        for position, chain in enumerate(chains)
    ]


def _index_for(position: int, indexes: Sequence[Index], chains: Sequence[Sheet]) -> Index:
    """The only index, the one named like the chain file, or the one given in the same place."""
    chain = Path(chains[position].source)
    namesakes = {chain.with_name(name) for name in _index_names(chain.name)}
    for index in indexes:
        if len(indexes) == 1 or Path(index.source) in namesakes:
            return index
    if len(indexes) != len(chains):
        raise refusal(
            chains[position].source,
            "it is unclear which CODA index is its own. Give one for all chains, or one for each.",
        )
    return indexes[position]


def _index_names(chain_name: str) -> list[str]:
    names = (chain_name.replace(".out", ".ind"), _CHAIN_IN_FILE_NAME.sub("index", chain_name))
    changed = [name for name in names if name != chain_name]
    return [*changed, *(name.removesuffix(".gz") for name in changed)]


def _read_chain(index: Index, sheet: Sheet, ragged: bool) -> Reading:
    remarks, num_rows = sheet.remarks, len(sheet.numbers)
    spans = sorted((block.first, block.last) for block in index.blocks)
    if any(earlier[1] >= later[0] for earlier, later in itertools.pairwise(spans)):
        raise refusal(index.source, "the line ranges of its variables overlap. Correct them.")
    blocks = [_rows_of(block, index, sheet) for block in index.blocks]
    if any(block.last > num_rows for block in index.blocks):
        remarks.append(f"{sheet.source}: is cut off within its last variable.")
    elif unused := num_rows - sum(map(len, blocks)):
        remarks.append(
            f"{sheet.source}: left out {plural(unused, 'line')} that {index.source} does not list."
        )

    shared = functools.reduce(_common_iterations, (block[:, 0] for block in blocks))
    if not shared.size:
        raise refusal(
            sheet.source, "its variables have no iteration in common. Monitor them together."
        )
    if any(len(block) > len(shared) for block in blocks):
        remarks.append(
            f"{sheet.source}: its variables cover different iterations. Kept the {len(shared):,} "
            f"that all have, from {shared[0]:.0f} to {shared[-1]:.0f}."
        )
    values = np.column_stack([block[np.searchsorted(block[:, 0], shared), 1] for block in blocks])
    names = [block.name for block in index.blocks]
    # A variable that is thinned more ends up to one of its steps earlier.
    end = shared[-1] + np.diff(shared).max(initial=1)
    longer = [name for name, block in zip(names, blocks, strict=True) if block[-1, 0] > end]
    fault = (
        f"{sheet.source}: the draws of {listed(longer)} after iteration {shared[-1]:.0f} are not "
        "judged, as other variables end there. Monitor all to the end, or cut them with "
        "ragged=False (--no-ragged)."
    )
    faults = [fault] if longer and ragged else []
    return Reading(sheet.source, names, [values], remarks=remarks, faults=faults)


def _rows_of(block: Block, index: Index, sheet: Sheet) -> np.ndarray:
    remedy = "Give the index that was written with this chain."
    rows = sheet.numbers[block.first - 1 : block.last]
    if not len(rows):
        raise refusal(
            sheet.source,
            f"it has {plural(len(sheet.numbers), 'line')}, but {index.source} expects "
            f"{quoted(block.name)} from line {block.first:,}. {remedy}",
        )
    backwards = np.flatnonzero(np.diff(rows[:, 0]) <= 0)
    if backwards.size:
        raise sheet.refusal(
            block.first + backwards[0],
            f"the iterations of {quoted(block.name)} start again. {remedy}",
        )
    return rows


def _common_iterations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left if np.array_equal(left, right) else np.intersect1d(left, right, assume_unique=True)
