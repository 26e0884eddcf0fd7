"""A lock on a path, which the operating system releases when its process dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_IN_USE = (
    "Another call, in this process or in another, is writing to this checkpoint. Wait until it has "
    "ended, or choose another path"
)


@contextmanager
def locked(path: str, is_shared: bool = False) -> Iterator[None]:
    """Raises `BlockingIOError` if it is taken, unless both this use and that one are shared."""
    # The file itself cannot carry the lock, because each write replaces it.
    folder, name = os.path.split(os.path.realpath(path))
    marker = os.path.join(folder, f".{name}.jaxdiag-lock")
    try:
        descriptor = _acquire(marker, is_shared)
    except (BlockingIOError, FileExistsError):
        raise BlockingIOError(errno.EAGAIN, _IN_USE, path) from None
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        yield
    finally:
        _release(marker, descriptor)


if sys.platform == "win32":

    def _acquire(marker: str, is_shared: bool) -> int:
        return os.open(marker, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)  # deleted once closed

    def _release(marker: str, descriptor: int) -> None:
        os.close(descriptor)

else:
    import fcntl

    def _acquire(marker: str, is_shared: bool) -> int:
        while True:
            descriptor = os.open(marker, os.O_CREAT | os.O_RDWR, 0o666)
            try:
                if _lock(descriptor, marker, fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX):
                    return descriptor
            except BaseException:
                os.close(descriptor)
                raise
            os.close(descriptor)

    def _release(marker: str, descriptor: int) -> None:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        with suppress(OSError):  # only the last user removes it
            if _lock(descriptor, marker, fcntl.LOCK_EX):
                os.remove(marker)
        os.close(descriptor)

    def _lock(descriptor: int, marker: str, kind: int) -> bool:
        """False if the marker's last user has removed it since it was opened."""
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
            return os.path.samestat(os.fstat(descriptor), os.stat(marker))
        except FileNotFoundError:
            return False
        except OSError as error:
            # Some clusters' disks have no locks, and a run there still needs its checkpoint.
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                return True
            raise
