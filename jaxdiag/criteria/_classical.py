"""Criteria on the classical diagnostics."""

import math
from dataclasses import dataclass

from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.geweke import geweke_of, geweke_options
from jaxdiag._diagnostics.heidelberger_welch import (
    heidelberger_welch_options,
    interval,
    lowest_pvalue_of,
)
from jaxdiag._diagnostics.mpsrf import mpsrf_of, mpsrf_options
from jaxdiag._diagnostics.psrf import psrf_of, psrf_options
from jaxdiag._diagnostics.raftery_lewis import (
    independent_draws_needed,
    raftery_lewis_of,
    raftery_lewis_options,
)
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.whole_model import whole_model
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag.criteria._base import (
    Bounds,
    Criterion,
    Extent,
    Rule,
    SampleRule,
    VariableRule,
    at_least,
    at_most,
)
from jaxdiag.criteria._modern import CHAINS_DISAGREE, IMPRECISE_MEAN

_STILL_MOVING = "A chain starts differently from how it ends. Warm up for longer, or discard more."


@dataclass(frozen=True)
class Psrf(VariableRule):
    """Passes when at most the share `tolerate` of components have a `psrf` above `max`.

    `upper` chooses the upper bound over the point estimate. The rest are options of `psrf`.
    """

    max: float = 1.1
    upper: bool = True
    tolerate: float = 0.0
    confidence: float = 0.95
    autoburnin: bool = False
    transform: bool = False

    _advice = CHAINS_DISAGREE
    _thresholds = ("max", "tolerate")

    def __post_init__(self) -> None:
        self._settle(
            **psrf_options(self.confidence, self.autoburnin, self.transform),
            max=options.number("max", self.max),
            upper=options.flag("upper", self.upper),
            tolerate=options.share("tolerate", self.tolerate),
            _name="psrf_upper" if self.upper else "psrf",
        )

    def _measure(self, variable: Variable) -> Array:
        result = psrf_of(variable, self.confidence, self.autoburnin, self.transform)
        return result.upper if self.upper else result.point

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(self.max)

    def _tolerated_share(self) -> float:
        return self.tolerate


@dataclass(frozen=True)
class Mpsrf(SampleRule):
    """Passes when `mpsrf` is at most `max`. The rest are options of `mpsrf`."""

    max: float = 1.1
    variant: str = "brooks_gelman"
    autoburnin: bool = False

    _name = "mpsrf"
    _advice = CHAINS_DISAGREE
    _thresholds = ("max",)

    def __post_init__(self) -> None:
        self._settle(
            **mpsrf_options(self.variant, self.autoburnin), max=options.number("max", self.max)
        )

    def _evaluate(self, sample: Draws) -> Array:
        return whole_model(mpsrf_of, sample, variant=self.variant, autoburnin=self.autoburnin)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(self.max)


@dataclass(frozen=True)
class Geweke(VariableRule):
    """Passes when at most the share `tolerate` of components have a `geweke` score beyond `max`.

    A component's score is that of chain number `chain`, or by default of its worst chain. The
    rest are options of `geweke`.
    """

    max: float = 1.96
    tolerate: float = 0.0
    chain: int | None = None
    first: float = 0.1
    last: float = 0.5
    spectrum: str = "ar"

    _name = "geweke"
    _advice = _STILL_MOVING
    _thresholds = ("max", "tolerate")

    def __post_init__(self) -> None:
        self._settle(
            **geweke_options(self.first, self.last, self.spectrum),
            max=options.number("max", self.max, 0),
            tolerate=options.share("tolerate", self.tolerate),
            chain=None if self.chain is None else options.integer("chain", self.chain),
        )

    def _measure(self, variable: Variable) -> Array:
        raw = variable.raw
        if self.chain is not None:
            if self.chain >= raw.num_chains:
                raise ValueError(
                    f"chain={self.chain} is not one of the {raw.num_chains} chains. Count from 0."
                )
            variable = Variable(raw.with_values(raw.values[self.chain, None]))
        scores = variable.each_chain(lambda x: geweke_of(x, self.first, self.last, self.spectrum))
        return xp.highest(xp.abs(scores))

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(self.max)

    def _tolerated_share(self) -> float:
        return self.tolerate


@dataclass(frozen=True)
class HeidelbergerWelch(VariableRule):
    """Passes when no chain needs a discard, with `pvalue` shared among chains and components.

    With `halfwidth` every chain must pass the second test too, which a mean near 0 never does.
    The rest are options of `heidelberger_welch`; `max_discard` cannot change this verdict.
    """

    pvalue: float = 0.05
    halfwidth: bool = False
    eps: float = 0.1
    max_discard: float = 0.4
    spectrum: str = "ar"

    _name = "heidelberger_welch"
    _advice = _STILL_MOVING
    _thresholds = ("pvalue", "eps")

    def __post_init__(self) -> None:
        settings = heidelberger_welch_options(
            self.eps, self.pvalue, self.max_discard, self.spectrum
        )
        self._settle(**settings, halfwidth=options.flag("halfwidth", self.halfwidth))

    @property
    def _rules(self) -> tuple[Rule, ...]:
        return (
            (self, _Halfwidth(self.eps, self.pvalue, self.spectrum)) if self.halfwidth else (self,)
        )

    def _measure(self, variable: Variable) -> Array:
        return lowest_pvalue_of(variable, self.spectrum)

    def _bounds(self, extent: Extent) -> Bounds:
        return at_least(self.pvalue / (extent.num_chains * extent.num_varying))


@dataclass(frozen=True)
class _Halfwidth(VariableRule):
    eps: float
    pvalue: float
    spectrum: str

    _is_on_precision = True
    _name = "relative_halfwidth"
    _advice = IMPRECISE_MEAN
    _thresholds = ("eps",)

    def _measure(self, variable: Variable) -> Array:
        mean, halfwidth = variable.each_chain(
            lambda chain: interval(chain, chain.unit, self.pvalue, self.spectrum)
        )
        return xp.highest(xp.abs(halfwidth / mean))

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(self.eps)


@dataclass(frozen=True)
class RafteryLewis(VariableRule):
    """Passes when every chain is as long as its `total`. The options are `raftery_lewis`'s."""

    q: float = 0.025
    r: float = 0.005
    s: float = 0.95
    eps: float = 0.001

    _is_on_precision = True
    _name = "raftery_lewis"
    _advice = "A chain is too short for this quantile. Sample for longer, or allow a larger r."

    def __post_init__(self) -> None:
        self._settle(**raftery_lewis_options(self.q, self.r, self.s, self.eps))

    def _measure(self, variable: Variable) -> Array:
        result = variable.each_chain(
            lambda x: raftery_lewis_of(x, self.q, self.r, self.s, self.eps)
        )
        # A chain that crosses the quantile once and never returns is said to need no draws at all.
        return xp.highest(xp.where(result.total <= result.burn_in, math.inf, result.total))

    def _bounds(self, extent: Extent) -> Bounds:
        return at_most(extent.num_draws)

    def _draws_needed(self, num_chains: int, num_variables: int) -> float:
        return independent_draws_needed(self.q, self.r, self.s)


def du_2022() -> dict[str, Criterion]:
    """The seven rules that Du et al. (2022) compare, with the coda defaults that they used.

    >>> jd.criteria.du_2022()["mpsrf"]
    Mpsrf(max=1.1, variant='coda', autoburnin=True)
    """
    return {
        "mpsrf": Mpsrf(variant="coda", autoburnin=True),
        "psrf_upper": Psrf(autoburnin=True),
        "psrf_upper_5pct": Psrf(tolerate=0.05, autoburnin=True),
        "psrf": Psrf(upper=False, autoburnin=True),
        "psrf_5pct": Psrf(upper=False, tolerate=0.05, autoburnin=True),
        "geweke": Geweke(chain=0),
        "geweke_5pct": Geweke(tolerate=0.05, chain=0),
    }
