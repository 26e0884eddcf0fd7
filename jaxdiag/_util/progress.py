"""A one-line progress bar on standard error."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Report = Callable[[float, str], None]  # gets the share that is done, and the same in words

_WIDTH = 24


class ProgressBar:
    """Redraws one line until it is closed."""

    def __init__(self) -> None:
        self._drawn = 0

    def show(self, share: float, text: str) -> None:
        filled = round(_WIDTH * min(share, 1.0))
        line = f"[{'#' * filled:.<{_WIDTH}}] {text}"
        if sys.stderr.isatty() and len(line) >= (columns := shutil.get_terminal_size().columns):
            line = text[: columns - 1]  # one that wraps cannot be drawn over
        print(f"\r{line:<{self._drawn}}", end="", file=sys.stderr, flush=True)
        self._drawn = len(line)

    def close(self) -> None:
        if self._drawn:
            print(file=sys.stderr, flush=True)
        self._drawn = 0


@contextmanager
def percent_bar() -> Iterator[Report]:
    """A bar that is drawn at most once per percent, and whose line ends with the block."""
    bar, shown = ProgressBar(), -1

    def show(share: float, text: str) -> None:
        nonlocal shown
        if (percent := int(100 * share)) != shown:
            bar.show(share, text)
        shown = percent

    try:
        yield show
    finally:
        bar.close()


def reporting(is_wanted: bool) -> AbstractContextManager[Report | None]:
    return percent_bar() if is_wanted else nullcontext()


def counter(report: Report, total: int) -> Callable[[int], None]:
    """A function that takes the number of variables just finished, and reports the sum."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        report(done / max(total, 1), f"{done:,} of {total:,} variables")

    return advance
