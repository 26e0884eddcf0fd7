"""Errors and remarks, each one printable line whatever the file holds."""

import warnings
from collections.abc import Iterable

from jaxdiag._util.words import printable


class ReadError(ValueError):
    """The input is unusable. The message is one line with the file, the cause and the remedy."""


class ReadWarning(UserWarning):
    """The reader dropped, cut or assumed something. `Chains.remarks` has the same sentences."""


def refusal(source: str, cause: str, place: str | None = None) -> ReadError:
    return ReadError(printable(f"{source}, {place}: {cause}" if place else f"{source}: {cause}"))


def warn_of(remarks: Iterable[str]) -> None:
    """Issue each remark as a warning that points at the caller of the public function."""
    for remark in remarks:
        warnings.warn(remark, ReadWarning, stacklevel=3)
