"""Criteria on R-hat, effective sample size and Monte Carlo error."""

from dataclasses import dataclass

import jax
from jax import Array

from jaxdiag._core.fisher import f_quantile
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.ess import ess_bulk_of, ess_mean_of, ess_tail_of
from jaxdiag._diagnostics.mcse import mcse_mean_of, sd_of
from jaxdiag._diagnostics.mixing import mixing_of
from jaxdiag._diagnostics.multi_ess import min_ess, min_ess_of, multi_ess_of
from jaxdiag._diagnostics.rhat import nested_rhat_of, rhat_of
from jaxdiag._diagnostics.short_chains import superchains_agree
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.whole_model import whole_model
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag.criteria._base import (
    DISAGREEMENT,
    Bounds,
    Criterion,
    Extent,
    Limit,
    Rule,
    SampleRule,
    VariableRule,
    at_least,
    at_most,
)

CHAINS_DISAGREE = (
    "The chains disagree. Warm up and sample for longer; if that does not help, look at the "
    "traces for separate modes or a stuck chain."
)
IMPRECISE_MEAN = "A mean is not yet precise enough. Four times the draws halve its error."
TOO_FEW_EFFECTIVE = "There are too few effective draws. Sample for longer, or reparameterise."


@dataclass(frozen=True)
class Rhat(VariableRule):
    """Passes when `rhat` is at most `max`."""

    max: float = 1.01

    _name = "rhat"
    _takes = "weights"
    _advice = CHAINS_DISAGREE
    _thresholds = ("max",)

    def __post_init__(self) -> None:
        self._settle(max=options.number("max", self.max))

    def _measure(self, variable: Variable) -> Array:
        return rhat_of(variable)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(self.max)


@dataclass(frozen=True)
class NestedRhat(VariableRule):
    """For many short chains: passes when `rhat_nested` of the kind "rank" is at most `max`.

    With None, chains that have forgotten their starts fail about `alpha` of the time, in a model of
    any size. The limit is then that for one draw, and an F test of the chains' means sees what less
    is left among more draws.
    """

    num_superchains: int
    max: float | None = None
    alpha: float = 0.01

    _name = "rhat_nested"
    _takes = "lengths"
    _advice = "The superchains still remember their starting points. Warm up for longer."
    _thresholds = ("max", "alpha")

    def __post_init__(self) -> None:
        self._settle(
            num_superchains=options.integer("num_superchains", self.num_superchains, 2),
            max=None if self.max is None else options.number("max", self.max),
            alpha=options.inside("alpha", self.alpha, 0, 1),
        )

    @property
    def _rules(self) -> tuple[Rule, ...]:
        test = NestedMixing(self.alpha, self.num_superchains)
        return (self, test) if self.max is None else (self,)

    def _measure(self, variable: Variable) -> Array:
        return nested_rhat_of(variable, self.num_superchains, "rank")

    def _bounds(self, extent: Extent) -> Bounds:
        if self.max is not None:
            return at_most(self.max)
        count, size = self.num_superchains, max(extent.num_chains // self.num_superchains, 2)
        level = xp.asarray(self.alpha / 2 / xp.maximum(extent.num_varying, 1)).astype(xp.float32)
        # From the other end, since 1 - level has few digits.
        ratio = 1 / f_quantile(level, count * (size - 1), count - 1)
        return at_most(xp.sqrt(1 + ratio / size))


@dataclass(frozen=True)
class _EssFloor(VariableRule):
    min: float = 400

    _advice = TOO_FEW_EFFECTIVE
    _thresholds = ("min",)
    _takes = "weights"

    def __post_init__(self) -> None:
        floor = options.number("min", self.min, 0)
        self._settle(min=int(floor) if floor.is_integer() else floor)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_least(self.min)

    def _ess_wanted(self, bounds: Bounds, sd: Array) -> Limit:
        return bounds[0]

    def _draws_needed(self, num_chains: int, num_variables: int) -> float:
        return self.min / num_chains


@dataclass(frozen=True)
class BulkEss(_EssFloor):
    """Passes when `ess_bulk`, over all chains, is at least `min`."""

    _name = "ess_bulk"

    def _measure(self, variable: Variable) -> Array:
        return ess_bulk_of(variable)


@dataclass(frozen=True)
class TailEss(_EssFloor):
    """Passes when `ess_tail`, over all chains, is at least `min`."""

    _name = "ess_tail"

    def _measure(self, variable: Variable) -> Array:
        return ess_tail_of(variable)


@dataclass(frozen=True)
class Mcse(VariableRule):
    """Passes when `mcse_mean` is within the share `relative` of the sd, or within `absolute`.

    Given both, either is enough. To demand both, combine two criteria with `&`.
    """

    relative: float | None = None
    absolute: float | None = None

    _advice = IMPRECISE_MEAN
    _thresholds = ("relative", "absolute")
    _takes = "weights"

    def __post_init__(self) -> None:
        limits = {"relative": self.relative, "absolute": self.absolute}
        given = {key: options.inside(key, x, 0) for key, x in limits.items() if x is not None}
        if not given:
            raise ValueError("Mcse needs a limit. Pass relative=0.02, say, or absolute=0.1.")
        name = "mcse_relative" if self.absolute is None else "mcse_mean"
        self._settle(**given, _name="mcse_over_limit" if len(given) == 2 else name)

    def _measure(self, variable: Variable) -> Array:
        if self.absolute is None:
            return 1 / xp.sqrt(ess_mean_of(variable))
        if self.relative is None:
            return mcse_mean_of(variable)
        return mcse_mean_of(variable) / xp.maximum(self.relative * sd_of(variable), self.absolute)

    def _bounds(self, extent: Extent) -> Bounds:
        limits = [limit for limit in (self.relative, self.absolute) if limit is not None]
        return at_most(limits[0] if len(limits) == 1 else 1.0)

    def _ess_wanted(self, bounds: Bounds, sd: Array) -> Limit:
        relative, absolute = (0.0 if x is None else x for x in (self.relative, self.absolute))
        return xp.maximum(relative, absolute / sd) ** -2

    def _draws_needed(self, num_chains: int, num_variables: int) -> float:
        return self.relative**-2 / num_chains if self.relative else 0.0


@dataclass(frozen=True)
class Mixing(VariableRule):
    """Passes when no `mixing_test` rejects, with `alpha` shared among the components that vary.

    A converged model of any size then fails about `alpha` of the time, or less. Very slow chains
    can pass it, so combine it with `BulkEss`.
    """

    alpha: float = 0.05

    _name = "mixing"
    _sign = DISAGREEMENT
    _advice = CHAINS_DISAGREE
    _thresholds = ("alpha",)

    def __post_init__(self) -> None:
        self._settle(alpha=options.inside("alpha", self.alpha, 0, 1))

    def _measure(self, variable: Variable) -> Array:
        return mixing_of(variable).pvalue

    def _bounds(self, extent: Extent) -> Bounds:
        return at_least(self.alpha / extent.num_varying)


@dataclass(frozen=True)
class NestedMixing(Mixing):
    """The test of `NestedRhat`. It rejects whatever that rule's own limit does."""

    num_superchains: int = 2

    _name, _advice, _takes = "nested_mixing", NestedRhat._advice, NestedRhat._takes
    _sign = "remembered starts"

    def _measure(self, variable: Variable) -> Array:
        return superchains_agree(variable, self.num_superchains)


@dataclass(frozen=True)
class MultiEss(SampleRule):
    """Passes when `multi_ess` reaches the `min_ess` for the components that vary."""

    alpha: float = 0.05
    eps: float = 0.05

    _name = "multi_ess"
    _is_on_precision = True
    _advice = TOO_FEW_EFFECTIVE
    _thresholds = ("alpha", "eps")

    def __post_init__(self) -> None:
        alpha, eps = options.inside("alpha", self.alpha, 0, 1), options.inside("eps", self.eps, 0)
        self._settle(alpha=alpha, eps=eps)

    def _evaluate(self, sample: Draws) -> Array:
        return whole_model(multi_ess_of, sample)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_least(min_ess_of(extent.num_varying, 1 - self.alpha, self.eps))

    def _ess_wanted(self, bounds: Bounds, sd: Array) -> Limit:
        return bounds[0]

    def _draws_needed(self, num_chains: int, num_variables: int) -> float:
        with jax.core.eval_context():  # a shape depends on it, so it cannot wait for the trace
            return (
                float(min_ess(max(num_variables, 1), alpha=self.alpha, eps=self.eps)) / num_chains
            )


def rhat_and_ess(max_rhat: float = Rhat.max, min_ess: float = BulkEss.min) -> Criterion:
    return Rhat(max_rhat) & BulkEss(min_ess) & TailEss(min_ess)
