"""Draws with a name for each variable, as files hold them."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """Named draws on the host, from `read` or `from_arviz`. Every diagnostic accepts one.

    Attributes:
        values: NumPy array shaped `(chain, draw, variable)`.
        names: one name per variable, such as `theta[1]`.
        stats: the sampler's own columns under the file's names, each shaped `(chain, draw)`.
        remarks: what the reader dropped, cut or assumed, one sentence each.
        max_tree_depth: the sampler's depth limit, where the file states it.
        num_divergent: the divergences of each chain, where the file states totals. They include
            those of steps that thinning dropped.
        num_draws: the draws of each chain, if they differ. The shorter ones are padded with NaN.
        log_weights: the `(chain, draw)` importance weights that came with the draws, if any.
        faults: what the source knows against its draws, one sentence each. Any fails a check.
        num_discarded: the draws of each chain that `burn_in` dropped, if any.
        is_from_run: whether a `Run` wrote the draws. They are then judged as it judged them.
        num_superchains: if that was a lockstep run, their number.
    """

    values: np.ndarray
    names: list[str]
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    max_tree_depth: int | None = None
    num_divergent: np.ndarray | None = None
    num_draws: np.ndarray | None = None
    log_weights: np.ndarray | None = None
    faults: tuple[str, ...] = ()
    num_discarded: np.ndarray | None = None
    is_from_run: bool = False
    num_superchains: int | None = None

    def __post_init__(self) -> None:
        if self.values.ndim != 3 or self.values.shape[2] != len(self.names):
            raise ValueError(
                f"values has shape {self.values.shape}, but {len(self.names)} names need "
                f"(chain, draw, {len(self.names)}). Give one name per variable."
            )

    def __getitem__(self, name: str) -> np.ndarray:
        """The `(chain, draw)` matrix of one variable or sampler column."""
        if name in self.names:
            return self.values[:, :, self.names.index(name)]
        return self.stats[name]

    def __repr__(self) -> str:
        chains, draws, variables = self.values.shape
        length = draws if self.num_draws is None else f"{self.num_draws.min()} to {draws}"
        return f"Chains({chains} chains x {length} draws x {variables} variables)"
