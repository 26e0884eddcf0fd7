"""A criterion on the user's own diagnostic."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from jaxdiag._draws.axes import trusted_layout
from jaxdiag._draws.draws import Draws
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
    To judge weighted draws, it must have an argument `log_weights`.
    """

    fn: Callable[..., PyTree]
    min: float | None = None
    max: float | None = None
    name: str | None = None

    _advice = "A diagnostic of your own is out of range."
    _thresholds = ("min", "max")
    _takes = "weights"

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
    def _module(self) -> str:
        return getattr(getattr(self.fn, "func", self.fn), "__module__", "")

    def _evaluate(self, sample: Draws) -> PyTree:
        draws, weights = sample.chains_first(), self._weights(sample)
        with trusted_layout():
            if _takes_num_draws(self.fn):
                lengths = sample.length if sample.chain_lengths is None else sample.chain_lengths
                return self.fn(draws, num_draws=lengths, **weights)
            sample.require_equal_chains(f"{self!r}, whose function takes no num_draws,")
            if isinstance(sample.length, jax.core.Tracer):
                raise TypeError(
                    f"The function of {self!r} would see the unused end of the buffer. Give it a "
                    "num_draws argument, as in lambda draws, num_draws: jd.ess_sd(draws, "
                    "num_draws=num_draws)."
                )
            draws, weights = jax.tree.map(lambda x: x[:, : sample.length], (draws, weights))
            return self.fn(draws, **weights)

    def _weights(self, sample: Draws) -> dict[str, Any]:
        """R-hat is of the draws as they were sampled, with or without weights."""
        if sample.log_weights is None or self._module == "jaxdiag._diagnostics.rhat":
            return {}
        if "log_weights" not in inspect.signature(self.fn).parameters:
            raise TypeError(
                f"The function of {self!r} knows nothing of importance weights. Use BulkEss, "
                "TailEss or Mcse, or give it a log_weights argument, shaped (chain, draw)."
            )
        return {"log_weights": sample.log_weights}


def _takes_num_draws(fn: Callable[..., PyTree]) -> bool:
    parameters = inspect.signature(fn).parameters.values()
    return any(p.name == "num_draws" or p.kind is p.VAR_KEYWORD for p in parameters)
