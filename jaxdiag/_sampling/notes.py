"""What a run knows that is no array."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Notes:
    """Runs that differ only in these have one structure, so they can be stacked and compared.

    Attributes:
        model: what `to_arviz` needs of a NumPyro model. It is code, so no file or pickle holds it.
            A stack of runs has the first one's, so it is checked against the run before use.
    """

    seconds_per_step: float | None = None
    max_tree_depth: int | None = None
    model: Any = None

    def after(self, earlier: "Notes") -> "Notes":
        """These notes, with their gaps filled from `earlier` ones."""
        pairs = zip(vars(self).values(), vars(earlier).values(), strict=True)
        return Notes(*(old if new is None else new for new, old in pairs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Notes)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> Any:
        return Notes, (self.seconds_per_step, self.max_tree_depth)
