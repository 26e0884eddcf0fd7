"""The default rule and every test that needs only draws, at one error rate."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.drift import located_drift, shared_geweke
from jaxdiag._diagnostics.mixing import located_mixing
from jaxdiag._diagnostics.rhat_infinity import rhat_infinity_limit, rhat_infinity_of
from jaxdiag._diagnostics.spells import located_outburst, located_repeat
from jaxdiag._draws.sample import Sample
from jaxdiag._execute.whole_model import normal_scores, whole_model
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag.criteria._base import AllOf, Bounds, Criterion, Extent, Place, Rule, at_most
from jaxdiag.criteria._modern import Mixing, rhat_and_ess
from jaxdiag.criteria._tests import WARM_UP_LEFT_IN, GewekeTest, JointMixing, RhatInfinity


@dataclass(frozen=True)
class Thorough(Criterion):
    """The default rule, and tests for what it lets through. The verdict names each fault's place.

    They look for a stuck chain, an explosion, warm-up left in, a drift, and chains that differ in
    location, spread, shape or correlations. Together they fail at most about `alpha` of the sound
    runs that the default rule passes.
    """

    alpha: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", options.inside("alpha", self.alpha, 0, 1))

    @property
    def _rules(self) -> tuple[Rule, ...]:
        return (self._screen & self._tests)._rules

    @property
    def _screen(self) -> Criterion:
        return rhat_and_ess()

    @property
    def _tests(self) -> Criterion:
        """The most specific first, since the first that a component fails gives its diagnosis."""
        kinds = _Stuck, _Outburst, _Drift, _LocatedMixing, JointMixing, _Shape, _SharedDrift
        return AllOf(tuple(kind(self.alpha / len(kinds)) for kind in kinds))


def or_default(criterion: Criterion | None) -> Criterion:
    if criterion is None:
        return Thorough(alpha=0.01)
    if not isinstance(criterion, Criterion):
        raise TypeError(
            f"criterion={criterion!r} is not a criterion. Pass an instance from jaxdiag.criteria, "
            "such as Rhat(1.01) & BulkEss(400); Threshold wraps a function of your own."
        )
    return criterion


@dataclass(frozen=True)
class _Stuck(Mixing):
    _name = "not_stuck"
    _advice = "Shorten the step, or reparameterise where it sticks."

    def _measure(self, variable: Variable) -> Any:
        return located_repeat(variable)

    def _fault(self, place: Place) -> str:
        return f"The sampler is stuck at one value in {place}"


@dataclass(frozen=True)
class _Outburst(Mixing):
    _name = "no_outburst"

    def _measure(self, variable: Variable) -> Any:
        return located_outburst(variable)

    def _fault(self, place: Place) -> str:
        what = "Warm-up is left in: the draws lie" if place.first == 0 else "The draws explode,"
        return f"{what} far beyond all others in {place}"

    def _remedy(self, place: Place) -> str:
        unstable = "Shorten the step, and look for overflow or an improper posterior."
        return WARM_UP_LEFT_IN if place.first == 0 else unstable


@dataclass(frozen=True)
class _Drift(Mixing):
    _name = "no_drift"
    _advice = WARM_UP_LEFT_IN

    def _measure(self, variable: Variable) -> Any:
        return located_drift(variable)

    def _fault(self, place: Place) -> str:
        if place.is_whole:
            return f"The draws drift in {place}"
        return f"Warm-up is left in: the draws are unlike the later ones in {place}"


@dataclass(frozen=True)
class _LocatedMixing(Mixing):
    _advice = "Sample for longer; if that does not help, look for separate modes."

    def _measure(self, variable: Variable) -> Any:
        return located_mixing(variable)

    def _fault(self, place: Place) -> str:
        return f"The chains disagree, most of all {place}"


@dataclass(frozen=True)
class _Shape(Mixing):
    _name, _advice = RhatInfinity._name, RhatInfinity._advice

    def _measure(self, variable: Variable) -> Array:
        is_alone = variable.raw.num_chains == 1
        return xp.ones((), variable.dtype) if is_alone else rhat_infinity_of(variable)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(rhat_infinity_limit(extent.num_chains, self.alpha / extent.num_varying))


@dataclass(frozen=True)
class _SharedDrift(GewekeTest):
    """The other half of `geweke_test` is a case of `_Drift`."""

    _name = "no_shared_drift"
    _advice = f"Many variables drift together, in the first tenth of all chains. {WARM_UP_LEFT_IN}"

    def _evaluate(self, sample: Sample) -> Array:
        return whole_model(
            shared_geweke, sample, transform=normal_scores, first=0.1, last=0.5
        ).pvalue
