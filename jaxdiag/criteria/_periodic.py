"""The rule that no chain is several walkers in turn, for draws whose sampler is not known."""

from dataclasses import dataclass

from jaxdiag._core.places import Located
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.periodic import located_period
from jaxdiag.criteria._base import Bounds, Extent, Place, VariableRule, at_most


@dataclass(frozen=True)
class Aperiodic(VariableRule):
    """Passes unless the draws repeat their pattern at a fixed lag."""

    _name = "repetition"
    _takes = "lengths"
    _advice = "Give each walker as a chain of its own."

    def _measure(self, variable: Variable) -> Located:
        return located_period(variable)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(0.0)

    def _fault(self, place: Place) -> str:
        return (
            f"The draws repeat their pattern at a lag of {place.last:,}, as when {place.last:,} "
            "walkers are written in turn into one chain"
        )

    def _remedy(self, place: Place) -> str:
        return (
            f"{self._advice} For an array that is x.reshape(-1, {place.last}, ...) with "
            "chain_axis=1, draw_axis=0; for a table, add a column named chain."
        )
