"""Exit codes, and what goes to standard error: remarks and progress."""

import enum
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxdiag._util.progress import percent_bar
from jaxdiag._util.words import printable

LONG_WORK_BYTES = 2**24
_ARGUMENT_AND_FLAG = re.compile(r"\w+=\S* \((--[^)]+)\)")


class Exit(enum.IntEnum):
    OK = 0
    NOT_CONVERGED = 1
    UNUSABLE = 2
    # As a shell reports the signals.
    INTERRUPTED = 130
    CLOSED_PIPE = 141


def with_flags(message: str) -> str:
    """A reader's message with `burn_in= (--burn-in)` cut down to the flag."""
    return _ARGUMENT_AND_FLAG.sub(r"\1", message)


def remark(message: str) -> None:
    print(f"jaxdiag: {printable(' '.join(with_flags(message).splitlines()))}", file=sys.stderr)


@contextmanager
def progress(options: Namespace) -> Iterator[Callable[[int, float, str], None]]:
    """`show(bytes of the whole job, share done, text)`, whose line ends with the block."""
    with percent_bar() as report:

        def show(num_bytes: int, share: float, text: str) -> None:
            is_due = num_bytes >= LONG_WORK_BYTES and sys.stderr.isatty()
            if is_due if options.progress is None else options.progress:
                report(share, text)

        yield show
