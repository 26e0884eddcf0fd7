"""A criterion on the user's own diagnostic."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax

from jaxdiag._draws.axes import trusted_layout
from jaxdiag._draws.sample import Sample
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree
from jaxdiag.criteria._base import Bounds, Extent, Limit, SampleRule

_ESS_MODULES = ("jaxdiag._diagnostics.ess", "jaxdiag._diagnostics.multi_ess")


@dataclass(frozen=True, repr=False)
class Threshold(SampleRule):
    """Passes when every value of `fn(draws, num_draws=n)` lies from `min` to `max`.

    `fn` gets the whole tree with `(chain, draw, *event)` leaves, and must ignore draws from `n`
    on, as every jaxdiag diagnostic does. If `n` is not traced, `fn` need not take it. A result
    shaped like the events, with any leading axes, is judged by component; any other as a whole.
    """

    fn: Callable[..., PyTree]
    min: float | None = None
    max: float | None = None
    name: str | None = None

    _advice = "A diagnostic of your own is out of range."
    _thresholds = ("min", "max")
    _takes = "lengths"

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn={self.fn!r} is not callable. Pass a function of the draws.")
        limits = {"min": self.min, "max": self.max}
        given = {key: options.number(key, x) for key, x in limits.items() if x is not None}
        if not given or given.get("min", -math.inf) > given.get("max", math.inf):
            raise ValueError(
                f"min={self.min} and max={self.max} are no range. Pass either, or min <= max."
            )
        own_name = getattr(getattr(self.fn, "func", self.fn), "__name__", "")
        self._settle(
            **given, _name=self.name or (own_name if own_name.isidentifier() else "threshold")
        )

    def __repr__(self) -> str:
        return f"Threshold({self._name}, min={self.min}, max={self.max})"

    def _bounds(self, extent: Extent) -> Bounds:
        return (
            -math.inf if self.min is None else self.min,
            math.inf if self.max is None else self.max,
        )

    def _ess_wanted(self, bounds: Bounds, sd: jax.Array) -> Limit:
        return bounds[0] if self._module in _ESS_MODULES else 0.0

    @property
    def _is_on_precision(self) -> bool:  # type: ignore[override]
        return self._module in (*_ESS_MODULES, "jaxdiag._diagnostics.mcse")

    @property
    def _module(self) -> str:
        return getattr(getattr(self.fn, "func", self.fn), "__module__", "")

    def _evaluate(self, sample: Sample) -> PyTree:
        draws = sample.chains_first()
        with trusted_layout():
            if _takes_num_draws(self.fn):
                is_ragged = sample.chain_lengths is not None
                return self.fn(
                    draws, num_draws=sample.chain_lengths if is_ragged else sample.length
                )
            sample.require_equal_chains(f"{self!r}, whose function takes no num_draws,")
            if isinstance(sample.length, jax.core.Tracer):
                raise TypeError(
                    f"The function of {self!r} would see the unused end of the buffer. Give it a "
                    "num_draws argument, as in lambda draws, num_draws: jd.ess_sd(draws, "
                    "num_draws=num_draws)."
                )
            return self.fn(jax.tree.map(lambda x: x[:, : sample.length], draws))


def _takes_num_draws(fn: Callable[..., PyTree]) -> bool:
    parameters = inspect.signature(fn).parameters.values()
    return any(p.name == "num_draws" or p.kind is p.VAR_KEYWORD for p in parameters)
