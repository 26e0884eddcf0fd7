"""What the reader of one format returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxdiag._draws.sampler_columns import divergent_flags
from jaxdiag._util.words import plural, some_of

_OVERFLOWING = 1e18  # its square is near the largest float32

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
    num_divergent: np.ndarray | None = None  # by chain, where the file states totals
    faults: Sequence[str] = ()  # sentences that fail a check
    is_from_run: bool = False
    num_superchains: int | None = None
    temperature: float = 1.0  # the chains sampled posterior ** (1 / temperature)

    def drop_padding(self, variables: np.ndarray | slice = slice(None), fewest: int = 1) -> None:
        """End each chain where only NaN follows in `variables`, for at least `fewest` draws."""
        lengths = [_unpadded_length(chain, variables, fewest) for chain in self.chains]
        for number, chain in enumerate(self.chains):
            flags = divergent_flags({name: x[number] for name, x in self.stats.items()})
            if flags is not None and flags[lengths[number] :].any():  # so the sampler still ran
                lengths[number] = len(chain)
        short = [number for number, chain in enumerate(self.chains) if lengths[number] < len(chain)]
        if not short:
            return

        def cut(chains: PerChain) -> PerChain:
            return [chain[:length] for chain, length in zip(chains, lengths, strict=True)]

        self.chains = cut(self.chains)
        self.stats = {name: cut(column) for name, column in self.stats.items()}
        ends = (f"chain {number} after {plural(lengths[number], 'draw')}" for number in short)
        self.remarks.append(
            f"{self.source}: every variable is NaN in {some_of(ends, len(short))}. Took that for "
            "an interrupted run, and dropped the NaN. If the sampler failed there, mend it first."
        )


def _unpadded_length(chain: np.ndarray, variables: np.ndarray | slice, fewest: int) -> int:
    if not np.isnan(chain[-fewest:, variables]).all():
        return len(chain)
    written = np.flatnonzero(~np.isnan(chain[:, variables]).all(axis=1))
    # NaN from the start, or after an overflow, is a failure that the verdict must see.
    if not written.size or (np.abs(chain[written[-1]]) > _OVERFLOWING).any():
        return len(chain)
    return int(written[-1]) + 1
