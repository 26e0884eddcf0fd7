"""The memory limit, checked against what a file declares before anything is allocated."""

import contextlib
import os
import re
import sys
from pathlib import Path

from jaxdiag.io._messages import refusal

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_SIZE = re.compile(r"(\d+\.?\d*(?:e\d\d?)?)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16 * 10**9
_BYTES_PER_VALUE = 16  # a float64 as read, and its copy in the joined chains
_BYTES_PER_NAME = 200


class MemoryBudget:
    """What one call of `read` may still allocate."""

    def __init__(self, limit: float | str | None) -> None:
        self._limit = _machine_memory() // 2 if limit is None else _parse_size(limit)
        self._used = 0

    @property
    def room(self) -> int:
        return int(min(self._limit - self._used, sys.maxsize))

    def check(self, source: str, size: int) -> None:
        """Refuse `source` unless there is room for `size` bytes that will be freed again."""
        if self._used + size > self._limit:
            needed, limit = _format_size(self._used + size), _format_size(self._limit)
            if needed == limit:
                needed, limit = f"{self._used + size:,} bytes", f"{int(self._limit):,} bytes"
            raise refusal(
                source,
                f"reading it needs at least {needed} of memory, and the limit is {limit}. "
                "Raise it with max_memory= (--max-memory).",
            )

    def reserve(self, source: str, *, values: int = 0, names: int = 0) -> None:
        """Account for values and names that stay until the end."""
        size = values * _BYTES_PER_VALUE + names * _BYTES_PER_NAME
        self.check(source, size)
        self._used += size


def _machine_memory() -> int:
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)


def _parse_size(limit: float | str) -> float:
    size = 0.0 if isinstance(limit, str) else limit
    if isinstance(limit, str) and (match := _SIZE.fullmatch(limit.strip())):
        number, prefix, binary = match.groups("")
        scale = 1024 ** list(_UNITS).index(prefix.lower()) if binary else _UNITS[prefix.lower()]
        size = float(number) * scale
    if not size > 0:
        raise ValueError(f"max_memory is {limit!r}. Give a number of bytes, or a size like '8GB'.")
    return size


def _format_size(size: float) -> str:
    size = min(size, 1e300)  # a declared shape can overflow a float
    prefix = max((unit for unit in _UNITS if _UNITS[unit] <= max(size, 1)), key=_UNITS.__getitem__)
    return f"{size / _UNITS[prefix]:.4g} {prefix.upper()}B"
