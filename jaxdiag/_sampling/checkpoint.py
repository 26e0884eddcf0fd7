"""`load`, and the file that lets the same call go on where an earlier process was stopped."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jaxdiag._sampling import storage
from jaxdiag._sampling.programs import is_sharded
from jaxdiag._sampling.run import Run
from jaxdiag._util.trees import PyTree, restructured
from jaxdiag._util.words import printable


def load(path: str | os.PathLike[str]) -> Run:
    """The run that `Run.save` or `checkpoint=` wrote. Nothing is unpickled.

    Raises:
        ValueError: if the file is damaged, holds no run, or is of a newer version.
    """
    return _read(os.fsdecode(path))[0]


class Checkpoint:
    """A path that has been found writable."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"checkpoint={path!r} is no path. Pass one, such as 'run.npz'.")
        self._path, self._is_failing = os.path.abspath(os.fsdecode(path)), False
        try:
            storage.require_writable(self._path)
        except OSError as error:
            cause = f"The checkpoint cannot be written ({error.strerror}). Choose another path"
            raise OSError(error.errno, cause, self._path) from None

    def open(
        self,
        call: dict[str, Any],
        like: tuple[Any, ...],
        is_shared: bool,
        difference_from: Callable[[dict[str, Any], Run], str | None],
    ) -> Run | None:
        """The stored run, if there is one, with its state, params and warm-up as in `like`.

        Args:
            is_shared: whether several processes hold the run. The first then writes for all.
            difference_from: what tells this call from the one that stored a run, in words.
        """
        self._call, self._is_writer = call, not is_shared or jax.process_index() == 0
        if not os.path.exists(self._path):
            return None
        run, earlier = _read(self._path)
        state, params, carry = like
        if run.unfinished is not None and carry is not None:
            run = replace(
                run, unfinished=run.unfinished._replace(carry=_as(run.unfinished.carry, carry))
            )
        run = replace(run, state=_as(run.state, state), params=_as(run.params, params))
        if earlier is None or (difference := difference_from(earlier, run)):
            cause = (
                "was written by Run.save"
                if earlier is None
                else f"is of another call: {difference}"
            )
            raise ValueError(
                printable(
                    f"The checkpoint {self._path} {cause}. It is left as it is. Choose another "
                    "path or delete it. To continue it all the same, resume from jd.load(path)."
                )
            )
        return run

    def write(self, run: Run) -> None:
        """A failure must not end the run, so it only warns, and once until a write succeeds."""
        members = storage.members_of(run, self._call)  # all processes take part in gathering them
        if not self._is_writer:
            return
        try:
            storage.remove_leftovers(self._path)
            storage.write(self._path, members)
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


def _read(path: str) -> tuple[Run, dict[str, Any] | None]:
    with storage.opened(path) as file:
        run = file.run()
        if not isinstance(run, Run):
            raise TypeError(type(run).__name__)
        return run, file.header["call"]


def _as(stored: PyTree, like: PyTree) -> PyTree:
    """`stored` in the classes of `like`, and on its devices."""
    stored = restructured(stored, like)
    if not is_sharded(like):
        return stored
    return jax.tree.map(
        lambda x, own: jax.device_put(x, own.sharding) if is_sharded(own) else x, stored, like
    )
