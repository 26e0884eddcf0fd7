"""A one-line progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float, str], None]  # gets the share that is done, and the same in words

_WIDTH = 24


class ProgressBar:
    """Redraws one line until it is closed."""

    def __init__(self) -> None:
        self._drawn = 0

    def show(self, share: float, text: str) -> None:
        filled = round(_WIDTH * min(share, 1.0))
        line = f"[{'#' * filled:.<{_WIDTH}}] {text}"
        print(f"\r{line:<{self._drawn}}", end="", file=sys.stderr, flush=True)
        self._drawn = len(line)

    def close(self) -> None:
        if self._drawn:
            print(file=sys.stderr, flush=True)
        self._drawn = 0


@contextmanager
def reporting(is_wanted: bool) -> Iterator[Report | None]:
    """A bar whose line ends with the block, if one is wanted."""
    bar = ProgressBar()
    try:
        yield bar.show if is_wanted else None
    finally:
        bar.close()


def counter(report: Report, total: int) -> Callable[[int], None]:
    """A function that takes the number of variables just finished, and reports the sum."""
    done, shown = 0, -1

    def advance(count: int) -> None:
        nonlocal done, shown
        done += count
        if (percent := 100 * done // max(total, 1)) != shown:
            report(done / max(total, 1), f"{done:,} of {total:,} variables")
        shown = percent

    return advance
