"""Pieces of the sentences that errors, remarks and reports are made of."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from itertools import islice, pairwise

_LONGEST_NAME = 48
_LONGEST_QUOTE = 60
_LONGEST_LIST = 6
_WIDTH = 96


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


def joined(items: Sequence[str], word: str) -> str:
    """Such as "a or b", and "a, b, or c"."""
    if len(items) < 3:
        return f" {word} ".join(items)
    return f"{', '.join(items[:-1])}, {word} {items[-1]}"


def short_name(name: str) -> str:
    """`name` for the terminal. The end is kept, because it holds the index."""
    name, half = printable(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 3]}...{name[-half:]}"


def inert(cell: str) -> str:
    """`cell` for a CSV file. A leading apostrophe stops a spreadsheet from running it."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def significant(value: float, digits: int = 3) -> str:
    """`value` to `digits` digits, with an exponent only if it is very large or small."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    order = math.floor(math.log10(abs(value)))
    if -5 < order < max(digits, 7):
        return f"{value:.{max(0, digits - 1 - order)}f}"
    return f"{value:.{digits - 1}e}"


def duration(seconds: float) -> str:
    """Such as "3 minutes", in the largest unit that leaves at least two."""
    units = {"day": 86_400, "hour": 3600, "minute": 60}
    unit = next((name for name, length in units.items() if seconds >= 2 * length), "second")
    return plural(math.ceil(seconds / units.get(unit, 1)), unit)


def wrapped(paragraph: str) -> str:
    return textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def paragraphs(text: str) -> list[str]:
    """The lines of `text`, with those joined again that `wrapped` has broken."""
    found: list[str] = []
    for before, line in pairwise(["", *text.splitlines()]):
        is_full = found and len(before) + 1 + len(line[2:].partition(" ")[0]) > _WIDTH
        is_headline = len(found) == 1 and before.endswith(".")
        if is_full and line.startswith("  ") and not (is_headline or found[-1].startswith(" ")):
            found[-1] += line[1:]
        elif line.strip():
            found.append(line)
    return found


def quoted(text: str) -> str:
    return f"'{text[:_LONGEST_QUOTE]}...'" if len(text) > _LONGEST_QUOTE else f"'{text}'"


def listed(names: Sequence[str]) -> str:
    return some_of(map(quoted, names), len(names), _LONGEST_LIST)


def span(counts: Iterable[int]) -> str:
    """Such as "800 to 1,000", or one number if all are the same."""
    distinct = sorted(set(counts))
    return " to ".join(f"{count:,}" for count in distinct[:1] + distinct[1:][-1:])
