"""Criteria on tests. Sound chains fail each about `alpha` of the time, or less, in any model."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxdiag._core.places import Located
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.drift import geweke_test_of
from jaxdiag._diagnostics.joint import located_joint
from jaxdiag._diagnostics.pareto import heaviest_tail
from jaxdiag._diagnostics.rhat_infinity import rhat_infinity_limit, rhat_infinity_of
from jaxdiag._diagnostics.score import score_test_of
from jaxdiag._diagnostics.sums import GroupSums
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.gradients import gradients_at
from jaxdiag._execute.whole_model import normal_scores, whole_model
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree
from jaxdiag.criteria._base import (
    DISAGREEMENT,
    Bounds,
    Extent,
    Place,
    Rule,
    SampleRule,
    SumsRule,
    VariableRule,
    at_least,
    at_most,
)

WARM_UP_LEFT_IN = "Discard more of the start, or warm up for longer."


class ModelTestRule(Rule):
    """Its p-values already allow for the number of components."""

    alpha: float
    _thresholds = ("alpha",)

    def __post_init__(self) -> None:
        self._settle(alpha=options.inside("alpha", self.alpha, 0, 1))

    def _bounds(self, extent: Extent) -> Bounds:
        return at_least(self.alpha)


@dataclass(frozen=True)
class Unbiased(ModelTestRule, SampleRule):
    """Passes unless `score_test` rejects that the draws are of `logdensity_fn`.

    That takes one unconstrained draw. A short run can hide a bias, so ask for an ESS as well.
    """

    logdensity_fn: Callable[[PyTree], Array]
    alpha: float = 0.05

    _name = "unbiased"
    _is_on_precision = True  # weighted draws are not meant to be of the target as they stand
    _advice = (
        "The draws do not follow the log density, and more of them will not help. Shorten the "
        "step, or add a Metropolis correction. The draws must be on an unconstrained scale."
    )

    def __post_init__(self) -> None:
        if not callable(self.logdensity_fn):
            raise TypeError(
                f"logdensity_fn={self.logdensity_fn!r} is not callable. Pass the log density of "
                "one unconstrained draw."
            )
        super().__post_init__()

    def _evaluate(self, sample: Draws) -> PyTree:
        return score_test_of(sample, gradients_at(sample, self.logdensity_fn))[1]


@dataclass(frozen=True)
class JointMixing(ModelTestRule, SumsRule):
    """Passes unless `joint_test` rejects. The variables of a product that differs fail."""

    alpha: float = 0.05

    _name = "joint_mixing"
    _sign = DISAGREEMENT
    _advice = "Look for modes that differ in a correlation, and rule all but one out."

    def _test(self, model: GroupSums, is_explained: Array) -> list[Located]:
        return located_joint(model)

    def _fault(self, place: Place) -> str:
        return f"The dependence on other variables differs in {place}"


@dataclass(frozen=True)
class GewekeTest(ModelTestRule, SampleRule):
    """Passes unless `geweke_test` rejects."""

    alpha: float = 0.05

    _name = "geweke_test"
    _advice = f"The chains begin elsewhere than they end. {WARM_UP_LEFT_IN}"

    def _evaluate(self, sample: Draws) -> Array:
        return whole_model(
            geweke_test_of, sample, transform=normal_scores, first=0.1, last=0.5
        ).pvalue


@dataclass(frozen=True)
class RhatInfinity(VariableRule):
    """Passes when `rhat_infinity` is at most `max`.

    With None, that is what a converged model of this size stays under 19 times in 20, at an ESS of
    300 or of 40 per chain: 1.027 for four chains and one component.
    """

    max: float | None = None

    _name = "rhat_infinity"
    _advice = (
        "The chains differ in shape. Sample for longer, and look for a region that one misses."
    )
    _thresholds = ("max",)

    def __post_init__(self) -> None:
        self._settle(max=None if self.max is None else options.number("max", self.max))

    def _measure(self, variable: Variable) -> Array:
        return rhat_infinity_of(variable)

    def _bounds(self, extent: Extent) -> Bounds:
        if self.max is not None:
            return at_most(self.max)
        return at_most(rhat_infinity_limit(extent.num_chains, 0.05 / extent.num_varying))


@dataclass(frozen=True)
class LightTails(VariableRule):
    """Passes when `pareto_khat` is at most `max`, or the tails are constant, as an indicator's."""

    max: float = 0.7

    _name = "pareto_khat"
    _advice = "The tails are too heavy for a mean. Report quantiles, or transform the variable."
    _thresholds = ("max",)

    def __post_init__(self) -> None:
        self._settle(max=options.number("max", self.max))

    def _measure(self, variable: Variable) -> Array:
        return heaviest_tail(variable, "both", 1.0)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(self.max)
