"""What `check` returns."""

import enum
from dataclasses import dataclass, field

import jax
from jax import Array

from jaxdiag._core.printable import Printable
from jaxdiag._core.trees import PyTree
from jaxdiag.criteria._base import Criterion


class Status(enum.IntEnum):
    """What `check` found for one component."""

    PASSED = 0
    CONSTANT = 1  # never moves; no obstacle unless every component is constant
    FAILED = 2
    NON_FINITE = 3  # has a NaN or infinite draw
    UNDEFINED = 4  # a statistic does not exist, as with too few draws or chains


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Printable):
    """The result of `check`. Print it to learn what failed, by how much, and what to try.

    Attributes:
        converged: one boolean, usable in a `while_loop`.
        status: a `Status` code per component, in a tree like the draws.
        values: each statistic by name: a tree like the draws, or one number for the whole model.
        limits: the lowest and the highest value that passes, by the same names.
        num_draws: the draws per chain that were judged.
    """

    converged: Array
    status: PyTree
    values: dict[str, PyTree]
    limits: dict[str, Array]
    num_draws: Array
    num_chains: int = field(metadata={"static": True})
    criterion: Criterion = field(metadata={"static": True})

    def __bool__(self) -> bool:
        # Otherwise `if check(draws):` would always hold.
        return bool(self.converged)
