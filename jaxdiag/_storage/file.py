"""An `.npz` file that is replaced whole or not at all, and read only if it is intact."""

import errno
import os
import re
import secrets
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from jaxdiag._util.words import printable, quoted

HEADER = "jaxdiag_run"
_OF_BAD_ARCHIVES = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError)

Members = dict[str, np.ndarray]


class Unloadable(ValueError):
    """A file holds no run that this version can use."""

    def __init__(self, path: str, cause: str = "") -> None:
        super().__init__(printable(f"{path}: {cause}") if cause else path)
        self.cause = cause


def overwrite(path: str, members: Members) -> None:
    """Whenever this is stopped, even by a loss of power, `path` is the old file or the new one."""
    with _beside(path) as (draft, whole):
        earlier = os.stat(whole) if os.path.exists(whole) else None
        if earlier and earlier.st_size and not _holds_only_a_run(whole):
            cause = "This file is no saved run, so it is left as it is. Choose another path"
            raise FileExistsError(errno.EEXIST, cause)
        mode = stat.S_IMODE(earlier.st_mode) if earlier else 0o666
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            if earlier:
                _copy_access(whole, draft)
            np.savez(file, **members)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, whole)
        _sync_folder(os.path.dirname(whole))


def require_writable(path: str) -> None:
    with _beside(path) as (draft, _):
        open(draft, "xb").close()


def remove_leftovers(path: str) -> None:
    """Those of a process that was killed while it wrote."""
    folder, name = os.path.split(os.path.realpath(path))
    with suppress(OSError):
        for other in os.listdir(folder):
            if re.fullmatch(rf"{re.escape(name)}\.[0-9a-f]{{8}}\.partial", other):
                os.remove(os.path.join(folder, other))


@contextmanager
def _beside(path: str) -> Iterator[tuple[str, str]]:
    """A new name, which is free again afterwards, beside the file that `path` leads to."""
    whole = os.path.realpath(path)
    if os.path.exists(whole) and not os.path.isfile(whole):
        raise OSError(errno.EISDIR if os.path.isdir(whole) else errno.EINVAL, "Not a file", path)
    if os.path.exists(whole) and not os.access(whole, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
    draft = f"{whole}.{secrets.token_hex(4)}.partial"
    try:
        yield draft, whole
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), path) from None
    finally:
        with suppress(OSError):
            os.remove(draft)


def _holds_only_a_run(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except _OF_BAD_ARCHIVES:
        return False
    return [name for name in names if "/" not in name] == [f"{HEADER}.npy"]


def _copy_access(source: str, target: str) -> None:
    """The group, the mode and any access list, as far as the user and the disk allow."""
    with suppress(OSError, AttributeError):  # Windows has no groups
        os.chown(target, -1, os.stat(source).st_gid)
    with suppress(OSError):
        shutil.copystat(source, target)


def _sync_folder(folder: str) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # Windows and some network disks cannot sync one
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.EOPNOTSUPP):
            raise


@contextmanager
def opened(path: str, content: BinaryIO | None = None) -> Iterator[Any]:
    """The arrays of the file, or of its `content`. A failure of the machine is passed on."""
    with content or open(path, "rb") as file:
        _require_whole(path, file)
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                yield arrays
        except Unloadable:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise Unloadable(
                path,
                f"its checksums are right, but no run could be made of it ({quoted(repr(error))}). "
                "Keep it, and load it with the libraries and classes that wrote it. numpy.load "
                "gives its draws, under draws/.",
            ) from error


def _require_whole(path: str, file: BinaryIO) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                is_encrypted = member.flag_bits & 1
                is_known = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                if is_encrypted or not is_known or not 0 <= member.header_offset < 2**53:
                    raise zipfile.BadZipFile(f"unreadable entry for {member.filename}")
            if (name := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {name}")
    except _OF_BAD_ARCHIVES as error:
        raise damaged(path, str(error) or "it ends early") from error


def damaged(path: str, sign: str) -> Unloadable:
    return Unloadable(
        path,
        f"it is damaged, or is no saved run ({quoted(sign)}). It is left as it is. Restore a copy, "
        "or sample again with another path.",
    )
