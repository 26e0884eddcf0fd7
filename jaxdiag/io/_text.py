"""Load a text file as UTF-8 rows, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import re
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import ReadError, refusal

_GZIP_MAGIC = b"\x1f\x8b"
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_CHUNK = 1 << 20
_WORKING_COPIES = 3
_BYTES_PER_LINE = 16  # each line holds at least one value
_BYTES_PER_GAP = 600
_ENOUGH_TO_EXTRAPOLATE = 32 * _CHUNK
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A spreadsheet pads blank rows, quotes comments, and has error values that only look like them.
_COMMENT_OR_BLANK = rb'(?:[ \t]*"?#(?!N/A|DIV/0!|NAME\?|NUM!|REF!|VALUE!)[^\n]*+|[ \t,;|"]*+)(?=\n)'
_SKIPPED_AT_START = re.compile(rb"(?:sep=.\n)?(?:%s\n)*+" % _COMMENT_OR_BLANK)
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
    num_rows: int
    gaps: list[Gap]  # the first one, possibly empty, lies above the first row
    is_terminated: bool
    remarks: list[str]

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
    num_lines = count_lines(data)
    memory.check(source, _BYTES_PER_LINE * num_lines)
    if not is_terminated:
        data, num_lines = data + b"\n", num_lines + 1
    rows, gaps = _split_off_gaps(source, data, memory)
    if not rows:
        content = "holds only comments" if b"#" in data else "is empty"
        raise refusal(source, f"the file {content}. Check that the sampler wrote its draws.")
    num_rows = num_lines - sum(gap.lines.count(b"\n") for gap in gaps)
    return Text(source, rows, num_rows, gaps, is_terminated, remarks)


def _load_bytes(
    source: str, file: io.BufferedReader, memory: MemoryBudget, remarks: list[str]
) -> bytes:
    if file.peek(2).startswith(_GZIP_MAGIC):
        try:
            return _read_stream(source, gzip.GzipFile(fileobj=file), file, memory, remarks)
        except (gzip.BadGzipFile, zlib.error) as error:
            raise refusal(source, f"the gzip data is damaged ({error}). Copy it again.") from error
    if size := os.fstat(file.fileno()).st_size:
        _refuse_binary(source, file.peek())
        memory.check(source, _WORKING_COPIES * size)
        return file.read(size)
    return _read_stream(source, file, file, memory, remarks)


def _read_stream(
    source: str,
    stream: io.BufferedIOBase,
    file: io.BufferedReader,
    memory: MemoryBudget,
    remarks: list[str],
) -> bytes:
    """Read the `stream` that comes from `file`, stopping as soon as it is sure to be too long."""
    file_size = os.fstat(file.fileno()).st_size
    data = io.BytesIO()
    try:
        while chunk := stream.read1(_CHUNK):
            if not data.tell():
                _refuse_binary(source, chunk)
            data.write(chunk)
            size = data.tell()
            if file_size and size > _ENOUGH_TO_EXTRAPOLATE:
                # gzip's own record of the size wraps at 4 GB. Halving allows for uneven data.
                size = max(size, size * file_size // file.tell() // 2)
            memory.check(source, _WORKING_COPIES * size)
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


def _split_off_gaps(source: str, data: bytes, memory: MemoryBudget) -> tuple[bytes, list[Gap]]:
    position = leading.end() if (leading := _SKIPPED_AT_START.match(data)) else 0
    view = memoryview(data)
    pieces, gaps = [], [Gap(0, data[:position])]
    for gap in _SKIPPED_AFTER_ROW.finditer(data, position):
        pieces.append(view[position : gap.start(1)])
        gaps.append(Gap(gaps[-1].rows_before + count_lines(pieces[-1]), gap[1]))
        memory.check(source, _BYTES_PER_GAP * len(gaps))
        position = gap.end()
    return b"".join([*pieces, view[position:]]), gaps
