"""`load`, and the file that lets the same call go on where an earlier process was stopped."""

import io
import json
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, BinaryIO

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all

from jaxdiag._sampling import storage
from jaxdiag._sampling.lock import locked
from jaxdiag._sampling.placing import sharded_as
from jaxdiag._sampling.run import Run
from jaxdiag._util.trees import restructured
from jaxdiag._util.words import printable

_PIECE = 2**24  # bytes


def load(path: str | os.PathLike[str]) -> Run:
    """The run that `Run.save` or `checkpoint=` wrote. Nothing is unpickled.

    It is sharded as it was when saved, if this process has those devices.

    Raises:
        ValueError: if the file is damaged, holds no run, or is of a newer version.
    """
    return _read(os.fsdecode(path), is_sharded=True)[0]


class Checkpoint:
    """A path that one call has to itself, from `open` until `close`."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"checkpoint={path!r} is no path. Pass one, such as 'run.npz'.")
        self._path, self._is_failing = os.path.abspath(os.fsdecode(path)), False
        self._lock: ExitStack | None = None
        if jax.process_count() == 1:  # otherwise it is not yet known who writes
            self._require_writable()

    def open(
        self,
        call: dict[str, Any],
        like: tuple[Any, ...],
        is_shared: bool,
        difference_from: Callable[[dict[str, Any], Run], str | None],
    ) -> Run | None:
        """The stored run, if there is one, with its state, params and warm-up as in `like`.

        Args:
            is_shared: whether several processes hold the run. The first then reads and writes for
                all, so the others need no disk.
            difference_from: what tells this call from the one that stored a run, in words.
        """
        self._call, self._is_writer = call, not is_shared or jax.process_index() == 0
        content = _from_first_process(self._claim) if is_shared else self._claim()
        if content is None:
            return None
        run, earlier = _read(self._path, content)
        state, params, carry = like
        if run.unfinished is not None and carry is not None:
            carry = restructured(run.unfinished.carry, carry)
            run = replace(run, unfinished=run.unfinished._replace(carry=carry))
        state, params = restructured(run.state, state), restructured(run.params, params)
        run = replace(run, state=state, params=params)
        if earlier is None or (difference := difference_from(earlier, run)):
            cause = (
                "was written by Run.save"
                if earlier is None
                else f"is of another call: {difference}"
            )
            raise ValueError(
                printable(
                    f"The checkpoint {self._path} {cause}. It is left as it is. Choose another "
                    "path, or to continue that run, resume from jd.load(path)."
                )
            )
        return sharded_as(run, like)

    def hand_to(self, call: dict[str, Any]) -> None:
        """From now on write as that call, which is this one in another precision."""
        self._call = call

    def close(self) -> None:
        """Leave the path to other calls."""
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def peek(self) -> Run | None:
        """The stored run, if there is one, without asking whose it is."""
        return load(self._path) if os.path.exists(self._path) else None

    def write(self, run: Run) -> None:
        """A failure must not end the run, so it only warns, and once until a write succeeds."""
        members = storage.members_of(run, self._call)  # all processes take part in gathering them
        if not self._is_writer:
            return
        try:
            storage.remove_leftovers(self._path)
            storage.overwrite(self._path, members)
        except OSError as error:
            if not self._is_failing:
                warnings.warn(
                    f"The checkpoint {self._path} could not be written ({error.strerror or error})."
                    " The run is not affected, and any earlier file is whole. Free some space, or "
                    "save the run elsewhere once it has returned.",
                    stacklevel=1,
                )
            self._is_failing = True
        else:
            self._is_failing = False

    def _claim(self) -> BinaryIO | None:
        """Take the lock, and open the file if there is one."""
        if self._lock is None:
            self._require_writable()
            lock = ExitStack()
            lock.enter_context(locked(self._path))
            self._lock = lock
        return open(self._path, "rb") if os.path.exists(self._path) else None

    def _require_writable(self) -> None:
        try:
            storage.require_writable(self._path)
        except OSError as error:
            cause = f"The checkpoint cannot be written ({error.strerror}). Choose another path"
            raise OSError(error.errno, cause, self._path) from None


def _read(
    path: str, content: BinaryIO | None = None, is_sharded: bool = False
) -> tuple[Run, dict[str, Any] | None]:
    with storage.opened(path, content) as file:
        run = file.run(is_sharded)
        if not isinstance(run, Run):
            raise TypeError(type(run).__name__)
        return run, file.header["call"]


def _from_first_process(open_file: Callable[[], BinaryIO | None]) -> BinaryIO | None:
    """What `open_file` gives or raises in the first process, in all of them."""
    content = b""
    outcome: Any = None
    if jax.process_index() == 0:
        try:
            if file := open_file():
                with file:
                    content, outcome = file.read(), "found"
        except OSError as error:
            outcome = [error.errno, error.strerror, error.filename]
    outcome = json.loads(_broadcast(json.dumps(outcome).encode()))
    if isinstance(outcome, list):
        raise OSError(*outcome)
    return None if outcome is None else io.BytesIO(_broadcast(content))


def _broadcast(content: bytes) -> bytes:
    """The first process's bytes. They travel in pieces, because they pass through the devices."""
    digits = np.frombuffer(len(content).to_bytes(8), np.uint8)
    size = int.from_bytes(broadcast_one_to_all(digits).astype(np.uint8).tobytes())
    whole = np.frombuffer(content.ljust(size), np.uint8)
    pieces = (whole[start : start + _PIECE] for start in range(0, size, _PIECE))
    return b"".join(broadcast_one_to_all(x).astype(np.uint8).tobytes() for x in pieces)
