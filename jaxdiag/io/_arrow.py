"""Parse rows with pyarrow. Results are taken from its buffers, as `to_numpy` imports pandas."""

import os
import unicodedata
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxdiag._util.optional import require
from jaxdiag.io._fields import MISSING
from jaxdiag.io._layout import Layout
from jaxdiag.io._text import count_lines

_BLOCK_BYTES = 1 << 20
_BLOCK_BYTES_PER_COLUMN = 1 << 13  # pyarrow has a fixed cost for each column of each block
_LARGEST_BLOCK = 1 << 30
_MOST_THREADS = 8
_ROW_END = b"-98765432e-301"  # a number that no file holds


class Labels(NamedTuple):
    """A column of text, whose row `i` is `levels[codes[i]]`."""

    codes: np.ndarray
    levels: list[str]


def parse_numbers(body: memoryview, layout: Layout, shape: tuple[int, int]) -> np.ndarray | None:
    """The `(row, column)` matrix, or None unless every row is that many bare numbers.

    The fields are parsed as one long column, so that a wide table costs no more than a narrow one.
    """
    require("pyarrow.csv", "io")
    numbers = np.empty(shape)
    blocks = list(_blocks_of_rows(body))
    targets = np.split(numbers, np.cumsum([count_lines(block) for block in blocks[:-1]], dtype=int))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        parsed = pool.map(_parse_block, blocks, targets, [layout] * len(blocks))
        succeeded = all(parsed)
        pool.shutdown(cancel_futures=True)
    return numbers if succeeded else None


def parse_columns(
    body: memoryview, layout: Layout, is_text: Sequence[bool]
) -> Iterator[np.ndarray | Labels] | None:
    """Each column in turn, or None if a row has the wrong length or a number does not parse."""
    arrow = require("pyarrow", "io")
    labels = arrow.dictionary(arrow.int32(), arrow.string())
    types = [labels if text else arrow.float64() for text in is_text]
    table = _read_csv(body, types, layout.separator, layout.decimal, quote='"', missing=MISSING)
    if table is None or table.num_rows != count_lines(body):
        return None
    return (
        _to_labels(column) if text else _to_floats(column)
        for column, text in zip(table.columns, is_text, strict=True)
    )


def _blocks_of_rows(body: memoryview) -> Iterator[memoryview]:
    codes = np.frombuffer(body, np.uint8)
    start = 0
    while start < len(body):
        end = min(start + _BLOCK_BYTES, len(body)) - 1
        while not (newlines := np.flatnonzero(codes[end : end + (1 << 16)] == ord("\n"))).size:
            end += 1 << 16
        end += int(newlines[0]) + 1
        yield body[start:end]
        start = end


def _parse_block(block: memoryview, target: np.ndarray, layout: Layout) -> bool:
    # A mark after each row shows afterwards whether all had the right length.
    marked = np.frombuffer(bytes(block).replace(b"\n", b"\n%s\n" % _ROW_END), np.uint8)
    # Arithmetic turns separators into newlines faster than `replace`, and without the GIL.
    shift = np.uint8((ord("\n") - ord(layout.separator)) % 256)
    fields = marked + (marked == ord(layout.separator)).view(np.uint8) * shift
    float64 = require("pyarrow", "io").float64()
    table = _read_csv(fields.data, [float64], "\x1f", layout.decimal, quote=False, missing=())
    num_rows, width = target.shape
    if table is None or table.num_rows != num_rows * (width + 1):
        return False
    values = _to_floats(table.column(0)).reshape(num_rows, width + 1)
    target[:] = values[:, :-1]
    return bool((values[:, -1] == float(_ROW_END)).all())


def _read_csv(
    data: memoryview,
    types: Sequence[Any],
    separator: str,
    decimal: str,
    *,
    quote: str | bool,
    missing: Sequence[str],
) -> Any:
    arrow, csv = require("pyarrow", "io"), require("pyarrow.csv", "io")
    column_types = {str(index): column_type for index, column_type in enumerate(types)}
    block_size = min(4 * _BLOCK_BYTES + _BLOCK_BYTES_PER_COLUMN * len(types), _LARGEST_BLOCK)
    try:
        return csv.read_csv(
            arrow.py_buffer(data),
            csv.ReadOptions(
                column_names=list(column_types), block_size=block_size, use_threads=False
            ),
            csv.ParseOptions(delimiter=separator, quote_char=quote, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=column_types, null_values=list(missing), decimal_point=decimal
            ),
        )
    except arrow.ArrowInvalid:
        return None


def _to_floats(column: Any) -> np.ndarray:
    pieces = []
    for chunk in column.chunks:
        values = _values_of(chunk, np.float64)
        if chunk.null_count:
            bits = np.unpackbits(np.frombuffer(chunk.buffers()[0], np.uint8), bitorder="little")
            values = np.where(bits[chunk.offset :][: len(chunk)], values, np.nan)
        pieces.append(values)
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _to_labels(column: Any) -> Labels:
    chunks = column.unify_dictionaries().chunks
    codes = np.concatenate([_values_of(chunk.indices, np.int32) for chunk in chunks])
    # Labels that differ only in padding, or in how an accent is encoded, are the same label.
    spellings = chunks[0].dictionary.to_pylist()
    cleaned = [unicodedata.normalize("NFC", spelling.strip()) for spelling in spellings]
    levels: dict[str, int] = {}
    merged = [levels.setdefault(label, len(levels)) for label in cleaned]
    return Labels(np.array(merged)[codes], list(levels))


def _values_of(chunk: Any, dtype: type[np.generic]) -> np.ndarray:
    return np.frombuffer(chunk.buffers()[1], dtype, chunk.offset + len(chunk))[chunk.offset :]
