"""A one-line progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

Report = Callable[[float, str], None]  # gets the share that is done, and the same in words


class ProgressBar:
    """A tqdm bar that appears when it is first shown, and again after it was closed."""

    def __init__(self) -> None:
        self._bar: Any = None

    def show(self, done: float, total: float, text: str, with_time: bool = False) -> None:
        layout = "[{bar:24}] {desc}" + ", {remaining} left" * with_time
        settings = {"total": max(total, done) or 1, "desc": text, "bar_format": layout}
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(**settings, initial=done, ascii=".#", mininterval=0, miniters=0)
            return
        vars(self._bar).update(settings)
        if done < self._bar.n:  # another phase has begun, at its own pace
            self._bar.reset()
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


@contextmanager
def percent_bar() -> Iterator[Report]:
    """A bar that is drawn at most once per percent, and whose line ends with the block."""
    bar, shown = ProgressBar(), -1

    def show(share: float, text: str) -> None:
        nonlocal shown
        if (percent := int(100 * share)) != shown:
            bar.show(share, 1, text)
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
