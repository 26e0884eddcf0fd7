"""A table as columns of numbers and columns of labels, before its format gives them a meaning."""

import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxdiag._draws.sampler_columns import marks_divergences
from jaxdiag._util.words import listed, quoted
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._text.fields import is_decorated_number, is_number, to_number


class Factor(NamedTuple):
    """A column of text, whose row `i` is `levels[codes[i]]`."""

    codes: np.ndarray
    levels: list[str]


@dataclass
class Sheet:
    source: str
    names: list[str]
    numbers: np.ndarray  # (row, column), with NaN in the columns of text
    place: Callable[[int], str]  # where a row is, such as "line 7"
    separator: str = ","
    has_header: bool = True
    labels: dict[int, Factor] = field(default_factory=dict)  # the columns of text, by position
    groups: dict[int, str] = field(default_factory=dict)  # ArviZ's, where the header has them
    remarks: list[str] = field(default_factory=list)

    def refusal(self, row: int, cause: str) -> ReadError:
        return refusal(self.source, cause, self.place(int(row)))

    def interpret(self, column: int, spellings: Factor, decimal: str = ".") -> None:
        """Fill a column with the numbers that it spells. A column of words goes to `labels`."""
        # Labels that differ only in padding, or in how an accent is encoded, are the same label.
        merged: dict[str, int] = {}
        cleaned = (unicodedata.normalize("NFC", level.strip()) for level in spellings.levels)
        codes = np.array([merged.setdefault(level, len(merged)) for level in cleaned], int)
        codes, levels = codes[spellings.codes], list(merged)
        values = [to_number(level, decimal) for level in levels]
        if None not in values:
            self.numbers[:, column] = np.array(values)[codes]
            return
        # Setting aside a damaged column of numbers would let it escape the diagnosis.
        looks_numeric = np.array([is_number(x) or is_decorated_number(x) for x in levels])[codes]
        is_word = np.array([value is None for value in values])[codes]
        if looks_numeric.sum() >= (is_word & ~looks_numeric).sum():
            row = int(is_word.argmax())
            raise self.refusal(row, _not_a_number(levels[codes[row]], self.names[column], decimal))
        self.labels[column], self.numbers[:, column] = Factor(codes, levels), np.nan

    def numeric_columns(self, candidates: Iterable[int]) -> dict[str, int]:
        """The positions of the candidates that hold numbers, by name. Text gets a remark."""
        columns, text = {}, []
        for index in candidates:
            name = self.names[index]
            if index in self.labels:
                text.append(name)
            elif name in columns:
                raise refusal(
                    self.source, f"several columns are named {quoted(name)}. Rename them."
                )
            elif name or not np.isnan(self.numbers[:, index]).all():
                columns[name or f"x[{index}]"] = index
        if flags := list(filter(marks_divergences, text)):
            raise refusal(
                self.source, f"{listed(flags)} holds text. Mark divergences by 1 and 0 instead."
            )
        if text:
            self.remarks.append(f"{self.source}: set aside the text in {listed(text)}.")
        return columns

    def select(self, columns: list[int]) -> np.ndarray:
        """The numbers of some columns, without a copy if they are neighbours."""
        if columns and columns == list(range(columns[0], columns[-1] + 1)):
            return self.numbers[:, columns[0] : columns[-1] + 1]
        return self.numbers[:, columns]


def _not_a_number(word: str, name: str, decimal: str) -> str:
    if word == name:
        return "the header comes again, so several fits are stacked. Split the file."
    remedy = "Correct it, or write NaN."
    if is_number(word):
        remedy = (
            f"The decimal mark is taken as '{decimal}'. "
            "Use one mark throughout, or give decimal= (--decimal)."
        )
    elif is_decorated_number(word):
        remedy = "Save plain numbers, without thousands separators or units."
    return f"{quoted(word)} in column {quoted(name)} is not a number. {remedy}"
