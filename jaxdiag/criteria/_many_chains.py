"""The default criterion for the many short chains of a lockstep run."""

from dataclasses import dataclass

from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.short_chains import chains_are_level, chains_forget, chains_overlap
from jaxdiag._util import options
from jaxdiag.criteria._base import Criterion
from jaxdiag.criteria._modern import BulkEss, NestedRhat, TailEss
from jaxdiag.criteria._tests import WARM_UP_LEFT_IN
from jaxdiag.criteria._thorough import Thorough, _Test, or_default


@dataclass(frozen=True)
class ManyChains(Thorough):
    """Nested R-hat, ESS, and tests for chains that stay apart, remember their past, or drift.

    It is the default for a lockstep run. Pass it yourself for the bare draws of one.
    """

    alpha: float = 0.01
    num_superchains: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        count = options.integer("num_superchains", self.num_superchains, 2)
        object.__setattr__(self, "num_superchains", count)

    @property
    def _screen(self) -> Criterion:
        return self._with_ess(BulkEss.min)

    @property
    def _tests(self) -> Criterion:
        return _Level(self.alpha / 3)

    def _with_ess(self, min_ess: float) -> Criterion:
        nested = NestedRhat(self.num_superchains, alpha=self.alpha / 3)
        tests = _Overlap(self.alpha) & _Forgetting(self.alpha / 3)
        return nested & BulkEss(min_ess) & TailEss(min_ess) & tests


def default_for(criterion: Criterion | None, num_superchains: int | None) -> Criterion:
    """`criterion`, or else that for draws which a lockstep run made in so many superchains."""
    if criterion is None and num_superchains:
        return ManyChains(num_superchains=num_superchains)
    return or_default(criterion)


@dataclass(frozen=True)
class _Overlap(_Test):
    _name = "overlap"
    _sign = "chains that stay apart"
    _advice = "Some chains never meet the others. Look for separate modes, or for a stuck chain."

    def _measure(self, variable: Variable) -> Array:
        return chains_overlap(variable)


@dataclass(frozen=True)
class _Forgetting(_Test):
    _name = "forgetting"
    _sign = "chains that barely move"
    _advice = (
        "The chains end near where they began. Sample for longer; if that does not help, look for "
        "separate modes."
    )

    def _measure(self, variable: Variable) -> Array:
        return chains_forget(variable)


@dataclass(frozen=True)
class _Level(_Test):
    _name = "no_drift"
    _sign = "drift"
    _advice = f"The chains begin elsewhere than they end. {WARM_UP_LEFT_IN}"

    def _measure(self, variable: Variable) -> Array:
        return chains_are_level(variable)
