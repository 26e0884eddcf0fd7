"""The caller's choices, as the readers of single formats see them."""

from dataclasses import dataclass
from typing import Literal

from jaxdiag.io._memory import MemoryBudget

ChainAxis = Literal[0, 1, "auto"] | None


@dataclass(frozen=True)
class Options:
    memory: MemoryBudget
    decimal: str | None
    group: str | None
    chain_axis: ChainAxis
    ragged: bool = True

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}. Give '.' or ','.")
        if self.chain_axis not in (0, 1, None, "auto"):
            raise ValueError(
                f"chain_axis is {self.chain_axis!r}. Give 0, 1, or None for one chain."
            )
