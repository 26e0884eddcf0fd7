"""Load a text file as rows and comments, whatever its compression, encoding and line ends."""

import gzip
import io
import os
import re
import zlib
from dataclasses import dataclass
from typing import NamedTuple

from jaxdiag._util.optional import require
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import ReadError, refusal

_GZIP_MAGIC = b"\x1f\x8b"
# The last takes any bytes, so the result never depends on a guesser that happens to be installed.
_ENCODINGS = ("utf-8", "windows-1252", "latin-1")
_CHUNK = 1 << 20
_ENOUGH_TO_EXTRAPOLATE = 32 * _CHUNK
_WORKING_COPIES = 3
_BYTES_PER_LINE = 100
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A spreadsheet pads blank rows, quotes comments, and has error values that only look like them.
_COMMENT_OR_BLANK = re.compile(
    r'[ \t]*+"?#(?!N/A|DIV/0!|NAME\?|NUM!|REF!|VALUE!)|[ \t,;|"]*+$|sep=.$'
)


class Comment(NamedTuple):
    """A comment or a blank line, and how many rows come before it."""

    rows_before: int
    line: str


@dataclass
class Text:
    source: str
    rows: list[str]
    comments: list[Comment]
    is_terminated: bool  # by a newline
    remarks: list[str]

    def comments_above(self, row: int) -> str:
        return "\n".join(line for rows_before, line in self.comments if rows_before <= row)

    def line_of(self, row: int) -> int:
        return row + 1 + sum(comment.rows_before <= row for comment in self.comments)

    def refusal(self, row: int, cause: str) -> ReadError:
        return refusal(self.source, cause, f"line {self.line_of(row)}")


def load_content(
    source: str, file: io.BufferedReader, memory: MemoryBudget, remarks: list[str]
) -> str:
    content = _decode(source, _load_bytes(source, file, memory, remarks), remarks)
    _refuse_binary(source, content[:4096])
    return content.replace("\r\n", "\n").replace("\r", "\n") if "\r" in content else content


def split_lines(source: str, content: str, memory: MemoryBudget, remarks: list[str]) -> Text:
    text = Text(source, [], [], content.endswith("\n"), remarks)
    # Splitting stops where the memory would, which spares a pass to count the lines.
    lines = content.split("\n", memory.room // _BYTES_PER_LINE + 1)
    memory.check(source, _BYTES_PER_LINE * (len(lines) + lines[-1].count("\n")))
    for line in lines[:-1] if text.is_terminated else lines:
        if _COMMENT_OR_BLANK.match(line):
            text.comments.append(Comment(len(text.rows), line))
        else:
            text.rows.append(line)
    if not text.rows:
        state = "holds only comments" if "#" in content else "is empty"
        raise refusal(source, f"the file {state}. Check that the sampler wrote its draws.")
    return text


def _decode(source: str, data: bytes, remarks: list[str]) -> str:
    decoded = require("bs4", "io").UnicodeDammit(data or "", user_encodings=_ENCODINGS)
    if decoded.original_encoding in _ENCODINGS[1:]:
        remarks.append(f"{source}: the text is not UTF-8. Read it as Windows-1252.")
    return decoded.unicode_markup


def _load_bytes(
    source: str, file: io.BufferedReader, memory: MemoryBudget, remarks: list[str]
) -> bytes:
    file_size = os.fstat(file.fileno()).st_size  # 0 for a pipe
    is_packed = file.peek(2).startswith(_GZIP_MAGIC)
    if file_size and not is_packed:
        memory.check(source, _WORKING_COPIES * file_size)
        return file.read(file_size)
    stream, data = gzip.GzipFile(fileobj=file) if is_packed else file, io.BytesIO()
    try:
        while data.write(stream.read1(_CHUNK)):
            size = data.tell()
            if file_size and size > _ENOUGH_TO_EXTRAPOLATE:
                # gzip's own record of the size wraps at 4 GB. Halving allows for uneven data.
                size = max(size, size * file_size // file.tell() // 2)
            memory.check(source, _WORKING_COPIES * size)
    except EOFError:
        remarks.append(f"{source}: the gzip data is cut off. Read the rows that are whole.")
        data.truncate(data.getvalue().rfind(b"\n") + 1)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise refusal(source, f"the gzip data is damaged ({error}). Copy it again.") from error
    return data.getvalue()


def _refuse_binary(source: str, start: str) -> None:
    """Refuse a NUL, or more control characters than a stray one in a name."""
    if "\0" in start or len(_CONTROL_CHARACTER.findall(start)) > max(2, len(start) // 50):
        raise refusal(
            source,
            "this is a binary file of no known format. Give text (which may be gzipped), "
            "NetCDF, a sampler's HDF5, .npy or .npz.",
        )
