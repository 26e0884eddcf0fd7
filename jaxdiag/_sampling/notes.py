"""What a run knows that is no array."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Notes:
    """They are equal unless they contradict each other, so a loaded run equals the one saved.

    Attributes:
        seconds_per_step: it is not compared, or no two runs could be stacked.
        model: what `to_arviz` needs of a NumPyro model. It is code, so no file or pickle holds it.
    """

    seconds_per_step: float | None = None
    max_tree_depth: int | None = None
    model: Any = None

    def after(self, earlier: "Notes") -> "Notes":
        """These notes, with their gaps filled from `earlier` ones."""
        pairs = zip(vars(self).values(), vars(earlier).values(), strict=True)
        return Notes(*(old if new is None else new for new, old in pairs))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Notes):
            return False
        pairs = (self.max_tree_depth, other.max_tree_depth), (self.model, other.model)
        return all(own is None or theirs is None or own == theirs for own, theirs in pairs)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> Any:
        return Notes, (self.seconds_per_step, self.max_tree_depth)
