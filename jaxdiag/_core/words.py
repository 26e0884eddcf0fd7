"""Pieces of the sentences that errors, remarks and reports are made of."""

from collections.abc import Iterable
from itertools import islice


def printable(text: str) -> str:
    """`text` with escape sequences and line breaks spelled out, so that they cannot act."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(items: Iterable[str], total: int, most: int = 5) -> str:
    """The first few of `total` items, and how many more there are."""
    shown = list(islice(items, most))
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")
