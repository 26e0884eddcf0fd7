"""Errors and remarks, each one printable line whatever the file holds."""

import warnings
from collections.abc import Iterable, Sequence

from jaxdiag._core.words import printable, some_of

_LONGEST_QUOTE = 60
_LONGEST_LIST = 6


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


def quoted(text: str) -> str:
    return f"'{text[:_LONGEST_QUOTE]}...'" if len(text) > _LONGEST_QUOTE else f"'{text}'"


def listed(names: Sequence[str]) -> str:
    return some_of(map(quoted, names), len(names), _LONGEST_LIST)
