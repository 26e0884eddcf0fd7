"""Load a text file as UTF-8 rows, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import re
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import ReadError, refusal

_GZIP_MAGIC = b"\x1f\x8b"
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_CHUNK = 1 << 20
_WORKING_COPIES = 3
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A spreadsheet pads blank rows, quotes comments, and has error values that only look like them.
_COMMENT_OR_BLANK = rb'(?:[ \t]*"?#(?!N/A|DIV/0!|NAME\?|NUM!|REF!|VALUE!)[^\n]*+|[ \t,;|"]*+)(?=\n)'
_SKIPPED_AT_START = re.compile(rb"(?:%s\n)*+" % _COMMENT_OR_BLANK)
_SKIPPED_AFTER_ROW = re.compile(rb"\n((?:%s\n)++)" % _COMMENT_OR_BLANK)


class Gap(NamedTuple):
    """Consecutive comments and blank lines, and how many rows come before them."""

    rows_before: int
    lines: bytes


@dataclass
class Text:
    """A file's rows, each ending in a newline, apart from its comments and blank lines."""

    source: str
    rows: bytes
    gaps: list[Gap]  # the first one, possibly empty, lies above the first row
    is_terminated: bool
    remarks: list[str]

    @cached_property
    def num_rows(self) -> int:
        return count_lines(self.rows)

    @property
    def preamble(self) -> str:
        """The comments above the first row."""
        return self.gaps[0].lines.decode()

    def line_of(self, row: int) -> int:
        return row + 1 + sum(gap.lines.count(b"\n") for gap in self.gaps if gap.rows_before <= row)

    def refusal(self, row: int, cause: str) -> ReadError:
        return refusal(self.source, cause, self.line_of(row))


def count_lines(data: bytes | memoryview) -> int:
    """Several times as fast as `bytes.count`."""
    codes = np.frombuffer(data, np.uint8)
    chunks = (codes[start : start + _CHUNK] for start in range(0, len(codes), _CHUNK))
    return sum(int(np.count_nonzero(chunk == ord("\n"))) for chunk in chunks)


def load_text(source: str, file: io.BufferedReader, memory: MemoryBudget) -> Text:
    remarks: list[str] = []
    data = _as_utf8(source, _load_bytes(source, file, memory, remarks), remarks)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    is_terminated = data.endswith(b"\n")
    rows, gaps = _split_off_gaps(data if is_terminated else data + b"\n")
    if not rows:
        content = "holds only comments" if b"#" in data else "is empty"
        raise refusal(source, f"the file {content}. Check that the sampler wrote its draws.")
    return Text(source, rows, gaps, is_terminated, remarks)


def _load_bytes(
    source: str, file: io.BufferedReader, memory: MemoryBudget, remarks: list[str]
) -> bytes:
    if file.peek(2).startswith(_GZIP_MAGIC):
        try:
            return _read_stream(source, gzip.GzipFile(fileobj=file), memory, remarks)
        except (gzip.BadGzipFile, zlib.error) as error:
            raise refusal(source, f"the gzip data is damaged ({error}). Copy it again.") from error
    if size := os.fstat(file.fileno()).st_size:
        _refuse_binary(source, file.peek())
        memory.check(source, _WORKING_COPIES * size)
        return file.read(size)
    return _read_stream(source, file, memory, remarks)


def _read_stream(
    source: str, stream: io.BufferedIOBase, memory: MemoryBudget, remarks: list[str]
) -> bytes:
    """Read a stream of unknown length, stopping as soon as it is too long."""
    data = io.BytesIO()
    try:
        while chunk := stream.read1(_CHUNK):
            if not data.tell():
                _refuse_binary(source, chunk)
            data.write(chunk)
            memory.check(source, _WORKING_COPIES * data.tell())
    except EOFError:
        remarks.append(f"{source}: the gzip data is cut off. Read the rows that are whole.")
        unfinished = data.getvalue()
        return unfinished[: unfinished.rfind(b"\n") + 1]
    return data.getvalue()


def _refuse_binary(source: str, start: bytes) -> None:
    """Refuse bytes with a NUL, or with more control characters than a stray one in a name."""
    start = start[:4096]
    if start.startswith(_UTF16_MARKS):
        return
    if b"\0" in start or len(_CONTROL_BYTE.findall(start)) > max(2, len(start) // 50):
        raise refusal(
            source,
            "this is a binary file of no known format. Give text (which may be gzipped), "
            "NetCDF, emcee HDF5, .npy or .npz.",
        )


def _as_utf8(source: str, data: bytes, remarks: list[str]) -> bytes:
    if data.isascii():
        return data
    if data.startswith(_UTF16_MARKS):
        return data.decode("utf-16", errors="replace").encode()
    try:
        # The incremental decoder forgives a character that a running sampler has half written.
        return codecs.getincrementaldecoder("utf-8-sig")().decode(data).encode()
    except UnicodeDecodeError:
        remarks.append(f"{source}: the text is not UTF-8. Read it as Windows-1252.")
        return data.decode("cp1252", errors="replace").encode()


def _split_off_gaps(data: bytes) -> tuple[bytes, list[Gap]]:
    leading = _SKIPPED_AT_START.match(data)
    assert leading  # the pattern matches nothing too
    spans = [
        leading.span(),
        *(gap.span(1) for gap in _SKIPPED_AFTER_ROW.finditer(data, leading.end())),
    ]
    view = memoryview(data)
    pieces, gaps = [], []
    position = num_rows = 0
    for start, end in spans:
        pieces.append(view[position:start])
        num_rows += count_lines(pieces[-1])
        gaps.append(Gap(num_rows, data[start:end]))
        position = end
    return b"".join([*pieces, view[position:]]), gaps
