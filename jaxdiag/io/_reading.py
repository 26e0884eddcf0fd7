"""What the reader of one format returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

# One entry per chain. An array serves where they have the same length.
PerChain = Sequence[np.ndarray] | np.ndarray


@dataclass
class Reading:
    """The chains of one file, without marked warm-up and possibly of unequal length."""

    source: str
    names: list[str]
    chains: PerChain  # each (draw, variable)
    stats: dict[str, PerChain] = field(default_factory=dict)  # each (draw,)
    remarks: list[str] = field(default_factory=list)
    holds_burn_in: bool = False
    model: str | None = None
    max_tree_depth: int | None = None
