"""Errors and remarks, each one printable line whatever the file holds."""

import sys
import warnings
from collections.abc import Iterable
from itertools import takewhile
from traceback import walk_stack

from jaxdiag._util.words import printable


class ReadError(ValueError):
    """The input is unusable. The message is one line with the file, the cause and the remedy."""


class ReadWarning(UserWarning):
    """The reader dropped, cut or assumed something. `Chains.remarks` has the same sentences."""


def refusal(source: str, cause: str, place: str | None = None) -> ReadError:
    return ReadError(printable(f"{source}, {place}: {cause}" if place else f"{source}: {cause}"))


def warn_of(remarks: Iterable[str]) -> None:
    """Issue each remark as a warning that points at the first caller outside jaxdiag."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    level = 1 + len(list(takewhile(lambda name: name.startswith("jaxdiag."), modules)))
    for remark in remarks:
        warnings.warn(remark, ReadWarning, stacklevel=level)
