"""A one-line progress bar on standard error."""

import sys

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
