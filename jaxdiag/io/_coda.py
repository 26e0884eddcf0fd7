"""CODA, from JAGS or BUGS: chain files with a block per variable, and an index of the blocks."""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdiag._util.words import plural, quoted
from jaxdiag.io._draws import Draws
from jaxdiag.io._fields import is_text
from jaxdiag.io._messages import refusal
from jaxdiag.io._table import Table
from jaxdiag.io._text import Text

_INDEX_ROW = re.compile(rb"^[ \t]*+(\S++)[ \t]++(\d{1,18})[ \t]++(\d{1,18})[ \t]*+$", re.MULTILINE)
_CHAIN_IN_FILE_NAME = re.compile(r"chain\d+(?=\D*$)")


class Block(NamedTuple):
    name: str
    first: int  # 1-based and inclusive, like `last`
    last: int


class Index(NamedTuple):
    source: str
    blocks: list[Block]


def parse_index(text: Text) -> Index | None:
    """The index that `text` holds, or None if it is something else."""
    if not _INDEX_ROW.match(text.rows):
        return None
    rows = _INDEX_ROW.findall(text.rows)
    blocks = [Block(name.decode().strip('"'), int(first), int(last)) for name, first, last in rows]
    if not is_text(blocks[0].name):
        return None
    for row, line in enumerate(text.rows.splitlines()):
        if not _INDEX_ROW.match(line) or not 0 < blocks[row].first <= blocks[row].last:
            raise text.refusal(
                row, "a CODA index needs a name, a first and a last line here. Correct it."
            )
    return Index(text.source, blocks)


def is_chain(table: Table) -> bool:
    """Whether this is a bare list of iterations and values."""
    if table.layout.names or table.layout.separator not in " \t" or len(table.names) != 2:
        return False
    iterations = table.numbers[:, 0]
    return bool(
        np.isfinite(iterations).all()
        and (iterations % 1 == 0).all()
        and 2 * np.count_nonzero(np.diff(iterations) > 0) >= len(iterations)
    )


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


def read_coda(indexes: Sequence[Index], chains: Sequence[Table]) -> list[Draws]:
    return [
        _read_chain(_index_for(position, indexes, chains), chain)
        for position, chain in enumerate(chains)
    ]


def _index_for(position: int, indexes: Sequence[Index], chains: Sequence[Table]) -> Index:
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


def _read_chain(index: Index, table: Table) -> Draws:
    remarks, num_rows = table.remarks, len(table.numbers)
    spans = sorted((block.first, block.last) for block in index.blocks)
    if any(earlier[1] >= later[0] for earlier, later in itertools.pairwise(spans)):
        raise refusal(index.source, "the line ranges of its variables overlap. Correct them.")
    blocks = [_rows_of(block, index, table) for block in index.blocks]
    if any(block.last > num_rows for block in index.blocks):
        remarks.append(f"{table.source}: is cut off within its last variable.")
    elif unused := num_rows - sum(map(len, blocks)):
        remarks.append(
            f"{table.source}: left out {plural(unused, 'line')} that {index.source} does not list."
        )

    shared = functools.reduce(_common_iterations, (block[:, 0] for block in blocks))
    if not shared.size:
        raise refusal(
            table.source, "its variables have no iteration in common. Monitor them together."
        )
    if any(len(block) > len(shared) for block in blocks):
        remarks.append(
            f"{table.source}: its variables cover different iterations. Kept the {len(shared):,} "
            f"that all have, from {shared[0]:.0f} to {shared[-1]:.0f}."
        )
    values = np.column_stack([block[np.searchsorted(block[:, 0], shared), 1] for block in blocks])
    return Draws(table.source, [block.name for block in index.blocks], [values], remarks=remarks)


def _rows_of(block: Block, index: Index, table: Table) -> np.ndarray:
    remedy = "Give the index that was written with this chain."
    rows = table.numbers[block.first - 1 : block.last]
    if not len(rows):
        raise refusal(
            table.source,
            f"it has {plural(len(table.numbers), 'line')}, but {index.source} expects "
            f"{quoted(block.name)} from line {block.first:,}. {remedy}",
        )
    backwards = np.flatnonzero(np.diff(rows[:, 0]) <= 0)
    if backwards.size:
        raise table.refusal(
            block.first + backwards[0],
            f"the iterations of {quoted(block.name)} start again. {remedy}",
        )
    return rows


def _common_iterations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left if np.array_equal(left, right) else np.intersect1d(left, right, assume_unique=True)
