"""Headers of several rows: pandas's levels of columns, or labels and units below the names."""

from collections.abc import Sequence

from jaxdiag.io._text.bookkeeping import is_chain
from jaxdiag.io._text.fields import is_number, is_text

_GROUPS = ("posterior", "sample_stats")


def names_the_index(row: list[str], below: list[str]) -> bool:
    """Whether this is the row in which pandas names the index, and leaves the columns blank."""
    named = [index for index, field in enumerate(row) if field]
    return (
        bool(named)
        and named[-1] < min(len(row), len(below)) - 1
        and all(is_text(row[index]) for index in named)
        and any(is_number(below[index]) for index in named)
    )


def is_level(row: list[str], names: list[str], data: list[str]) -> bool:
    """Whether a row between the names and the data belongs to the header, and is no bad draw."""
    if len(set(filter(None, names))) < len(list(filter(None, names))):
        return True
    above_numbers = [field for field, below in zip(row, data, strict=False) if is_number(below)]
    return all(is_text(field) for field in row if field) and sum(map(bool, above_numbers)) > 1


def joined_names(columns: Sequence[Sequence[str]], levels: Sequence[str]) -> list[str]:
    """A name for each column from its labels, spelled as `reshape` expects in a single row."""
    chain = next((index for index, level in enumerate(levels) if is_chain(level)), None)
    chains: dict[str, int] = {}
    suffixes, labels = [], []
    for column in columns:
        own = "" if chain is None else column[chain]
        suffixes.append(f".chain{chains.setdefault(own, len(chains))}" if own else "")
        labels.append([label for index, label in enumerate(column) if index != chain and label])
    first = [(own[:1], suffix) for own, suffix in zip(labels, suffixes, strict=True)]
    is_enough = len({(*own, suffix) for own, suffix in first}) == len(first)
    names = []
    for (name, *rest), suffix in zip((own or [""] for own in labels), suffixes, strict=True):
        if not rest or (is_enough and name not in _GROUPS):
            names.append((name or "x" * bool(suffix)) + suffix)
        elif suffix:
            names.append(f"{name}[{','.join(rest)}]{suffix}")
        else:
            names.append(repr((name, *rest)))
    return names
