"""Errors and remarks, each one printable line whatever the file holds."""

import warnings
from collections.abc import Iterable

from jaxdiag._util.words import printable


class ReadError(ValueError):
    """The input is unusable. The message is one line with the file, the cause and the remedy."""


class ReadWarning(UserWarning):
    """The reader dropped, cut or assumed something. `Chains.remarks` has the same sentences."""


def refusal(source: str, cause: str, line: int | None = None) -> ReadError:
    place = source if line is None else f"{source}, line {line}"
    return ReadError(printable(f"{place}: {cause}"))


def warn_of(remarks: Iterable[str]) -> None:
    """Issue each remark as a warning that points at the caller of the public function."""
    for remark in remarks:
        warnings.warn(remark, ReadWarning, stacklevel=3)
