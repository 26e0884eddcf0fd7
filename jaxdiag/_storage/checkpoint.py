"""`load`, and the file that lets the same call go on where an earlier process was stopped."""

import io
import json
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, BinaryIO

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all

from jaxdiag._sampling.run import Run
from jaxdiag._storage import file, format, migrate
from jaxdiag._storage.lock import locked
from jaxdiag._util.traced import digest, hashed
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import printable, quoted

_PIECE = 2**24  # bytes
# The words for a call's inputs, by what precedes the colon in their names. Options are their own.
_INPUTS = {
    "num_chains": "the number of chains",
    "key": "the key",
    "start": "the starting point",
    "data": "the data in {}",
    "argument": "the model's argument {}",
}


def load(path: str | os.PathLike[str]) -> Any:
    """The run or the monitor's state that `save` or `checkpoint=` wrote. Nothing is unpickled.

    It is sharded as it was when saved, if this process has those devices.

    Raises:
        ValueError: if the file is damaged, holds neither, or is of a newer version.
    """
    return read(os.fsdecode(path), is_sharded=True)[0]


def read(path: str, content: BinaryIO | None = None, is_sharded: bool = False) -> tuple[Any, Any]:
    """What a file of any version holds, and its header as this version would have it."""
    with file.opened(path, content) as arrays:
        header = migrate.current_header(format.header_of(path, arrays))
        return format.contents(path, header, arrays, is_sharded), header


def digest_of_start(positions: PyTree) -> dict[str, str]:
    return {"start": hashed(*map(digest, jax.tree.leaves(positions)))}


class Checkpoint:
    """A path that one call has to itself, from `open` until `close`."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"checkpoint={path!r} is no path. Pass one, such as 'run.npz'.")
        self._path, self._is_failing = os.path.abspath(os.fsdecode(path)), False
        self._lock: ExitStack | None = None
        self._inputs: dict[str, Any] | None = None
        if jax.process_count() == 1:  # otherwise it is not yet known who writes
            self._require_writable()

    def open(
        self,
        inputs: dict[str, Any],
        is_shared: bool,
        differences_from: Callable[[Any], dict[str, Any]],
    ) -> Any:
        """The stored run, if there is one. A call that starts over, as in float64, gets none.

        Args:
            inputs: those of this call, by name. What only one call knows is no difference.
            is_shared: whether several processes hold the run. The first then reads and writes for
                all, so the others need no disk.
            differences_from: flags, by their words, for what else tells this call from a run's.
        """
        was_open, self._inputs = self._inputs is not None, inputs
        self._is_writer = not is_shared or jax.process_index() == 0
        if was_open or not (content := _from_first(self._claim) if is_shared else self._claim()):
            return None
        run, header = read(self._path, content)
        if (earlier := header.get("inputs")) is None:
            cause = "was written by save"
        elif words := _first_difference(earlier, inputs) or next(
            (words for words, differs in differences_from(run).items() if differs), None
        ):
            cause = f"is of another call: {words}"
        else:
            return run
        raise ValueError(
            printable(
                f"The checkpoint {self._path} {cause}. It is left as it is. Choose another path, "
                "or to continue that run, resume from jd.load(path)."
            )
        )

    def close(self) -> None:
        """Leave the path to other calls."""
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def peek(self) -> Any:
        """The stored run, if there is one, without asking whose it is."""
        return load(self._path) if os.path.exists(self._path) else None

    def write(self, run: Any) -> None:
        """A failure must not end the run, so it only warns, and once until a write succeeds."""
        gather = format.members_of_run if isinstance(run, Run) else format.members_of_ranks
        members = gather(run, self._inputs)  # all processes help
        if not self._is_writer:
            return
        try:
            file.remove_leftovers(self._path)
            file.overwrite(self._path, members)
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
            file.require_writable(self._path)
        except OSError as error:
            cause = f"The checkpoint cannot be written ({error.strerror}). Choose another path"
            raise OSError(error.errno, cause, self._path) from None


def _first_difference(then: dict[str, Any], now: dict[str, Any]) -> str | None:
    for name, value in now.items():
        if then.get(name, value) != value:
            kind, _, own = name.partition(":")
            subject = _INPUTS.get(kind, kind).format(quoted(own))
            is_digest = str(value).startswith("#")
            return (
                f"{subject} differs"
                if is_digest
                else f"{subject} was {then[name]}, and is now {value}"
            )
    return None


def _from_first(open_file: Callable[[], BinaryIO | None]) -> BinaryIO | None:
    """What `open_file` gives or raises in the first process, in all of them."""
    content = b""
    outcome: Any = None
    if jax.process_index() == 0:
        try:
            if stream := open_file():
                with stream:
                    content, outcome = stream.read(), "found"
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
