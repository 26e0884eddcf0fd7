"""The default criterion: R-hat, ESS and every test that needs only draws, at one error rate."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.ess import ess_bulk_of
from jaxdiag._diagnostics.mixing import located_mixing
from jaxdiag._diagnostics.rhat_infinity import reference_ess, rhat_infinity_limit, rhat_infinity_of
from jaxdiag._diagnostics.spells import located_outburst, located_repeat
from jaxdiag._diagnostics.sums import GroupSums, shared_drift
from jaxdiag._diagnostics.trend import located_drift
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag.criteria._base import (
    DRIFT,
    AllOf,
    Bounds,
    Criterion,
    Extent,
    Place,
    Rule,
    SumsRule,
    at_most,
)
from jaxdiag.criteria._modern import Mixing, rhat_and_ess
from jaxdiag.criteria._tests import WARM_UP_LEFT_IN, JointMixing, ModelTestRule, RhatInfinity

_LONGEST_BY_CHANCE = 8  # draws in a row beyond all others, which add that share of a chain to R²


@dataclass(frozen=True)
class Thorough(Criterion):
    """R-hat, ESS, and tests for what they let through. The default is `Thorough(alpha=0.01)`.

    They look for a stuck chain, an explosion, warm-up left in, a drift, and chains that differ in
    location, spread, shape or correlations. Together they fail at most about `alpha` of the sound
    runs that R-hat and ESS pass. The verdict names each fault's place. A test that a component is
    far from failing is not worked out, and its p-value is given as 1.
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


class _Test(Mixing):
    """A test of each variable that only adds to R-hat and ESS: where it is undefined, it passes."""

    _takes = "lengths"
    _explains = True


@dataclass(frozen=True)
class _Stuck(_Test):
    _name = "not_stuck"
    _sign = "a stuck chain"
    _advice = "Shorten the step, or reparameterise where it sticks."

    def _measure(self, variable: Variable) -> Any:
        return located_repeat(variable)

    def _fault(self, place: Place) -> str:
        return f"The sampler is stuck at one value in {place}"


@dataclass(frozen=True)
class _Outburst(_Test):
    _name = "no_outburst"
    _sign = "runaway draws"

    def _measure(self, variable: Variable) -> Any:
        return located_outburst(variable)

    def _fault(self, place: Place) -> str:
        what = "Warm-up is left in: the draws lie" if place.first == 0 else "The draws explode,"
        return f"{what} far beyond all others in {place}"

    def _remedy(self, place: Place) -> str:
        unstable = "Shorten the step, and look for overflow or an improper posterior."
        return WARM_UP_LEFT_IN if place.first == 0 else unstable


@dataclass(frozen=True)
class _Drift(_Test):
    _name = "no_drift"
    _sign = DRIFT
    _advice = WARM_UP_LEFT_IN

    def _measure(self, variable: Variable) -> Any:
        return located_drift(variable, self.alpha)

    def _fault(self, place: Place) -> str:
        if place.is_whole:
            return f"The draws drift in {place}"
        return f"Warm-up is left in: the draws are unlike the later ones in {place}"


@dataclass(frozen=True)
class _LocatedMixing(_Test):
    _advice = "Sample for longer; if that does not help, look for separate modes."

    def _measure(self, variable: Variable) -> Any:
        return located_mixing(variable, self.alpha)

    def _fault(self, place: Place) -> str:
        return f"The chains disagree, most of all {place}"


@dataclass(frozen=True)
class _Shape(_Test):
    _name, _advice = RhatInfinity._name, RhatInfinity._advice

    def _measure(self, variable: Variable) -> Array:
        num_chains = variable.raw.num_chains
        if num_chains == 1:
            return xp.ones((), variable.dtype)
        # The limit is for a certain ESS, and fewer effective draws differ more by chance.
        share = xp.fmin(ess_bulk_of(variable) / reference_ess(num_chains), 1)
        return xp.fmax(xp.sqrt(1 + (rhat_infinity_of(variable) ** 2 - 1) * share), 1)

    def _bounds(self, extent: Extent) -> Bounds:
        limit = rhat_infinity_limit(extent.num_chains, self.alpha / extent.num_varying)
        others = xp.maximum(extent.num_draws - _LONGEST_BY_CHANCE, 0).astype(limit.dtype)
        return at_most(xp.maximum(limit, xp.sqrt(1 + _LONGEST_BY_CHANCE / others)))


@dataclass(frozen=True)
class _SharedDrift(ModelTestRule, SumsRule):
    """It cannot tell which variables drift, so it speaks only if none fails a test of its own."""

    alpha: float = 0.05

    _name = "no_shared_drift"
    _sign = DRIFT
    _advice = f"Many variables drift together, each too little to tell. {WARM_UP_LEFT_IN}"

    def _test(self, model: GroupSums, is_explained: Array) -> Array:
        return shared_drift(model, is_explained)
