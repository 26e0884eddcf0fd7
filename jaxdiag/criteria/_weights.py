"""What weights and unequal chains mean for a criterion."""

from dataclasses import dataclass

from jax import Array

from jaxdiag._diagnostics.weights import HIGHEST_KHAT, weights_khat
from jaxdiag._draws.draws import Draws
from jaxdiag.criteria._base import Bounds, Criterion, Extent, SampleRule, at_most

FEW_CARRY_THE_WEIGHT = (
    "A few draws carry most of the importance weight, so the estimates and their errors are "
    "unreliable, and more draws will hardly help. Sample from something closer to the target."
)


@dataclass(frozen=True)
class ReliableWeights(SampleRule):
    """Passes when the Pareto k-hat of the weights is at most 0.7. Weighted draws always need it."""

    _name = "khat"
    _advice = FEW_CARRY_THE_WEIGHT
    _takes = "weights"

    def _evaluate(self, sample: Draws) -> Array:
        return weights_khat(sample)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(HIGHEST_KHAT)


def fitted(criterion: Criterion, sample: Draws) -> Criterion:
    """`criterion`, with what the sample's weights add to it, or why it cannot judge the sample."""
    for rule in criterion._rules:
        if rule._takes == "equal chains":
            sample.require_equal_chains(f"The rule {rule._name!r}")
        if sample.log_weights is not None and rule._takes != "weights" and rule._is_on_precision:
            raise TypeError(
                f"The rule {rule._name!r} knows nothing of importance weights, and would overstate "
                "the precision. Use BulkEss, TailEss or Mcse."
            )
    return criterion if sample.log_weights is None else criterion & ReliableWeights()
