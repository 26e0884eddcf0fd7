"""The parts of the sampler's own position that `variables` leaves out. A run still judges them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._draws.draws import Draws
from jaxdiag._ops import on_host, xp
from jaxdiag._sampling import funnels, reports
from jaxdiag._sampling.forecast import shortfalls
from jaxdiag._util.labels import Labels
from jaxdiag._util.trees import holds_tracers, readable
from jaxdiag._verdict.measuring import verdict_fields
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import Rules, VariableRule
from jaxdiag.criteria._modern import Mcse, Rhat

_MOST_COORDINATES = 1024  # of one leaf, which bounds the memory
_FAILURES = np.array([Status.FAILED, Status.UNDEFINED, Status.COPIED, Status.NON_FINITE], np.int32)


def left_out_of(draw: dict[str, Array], state: Any, num_chains: int) -> dict[str, Array] | None:
    """By name, `(chain, coordinate)` for each leaf of the position that is not in the draw."""
    position = reports.coordinates(state, (num_chains,))
    leaves = zip(Labels(position, 1).stems, jax.tree.leaves(position), strict=True)
    flat = {name: x.reshape(num_chains, -1) for name, x in leaves if x.size and name not in draw}
    return {k: x[:, :: -(-x.shape[1] // _MOST_COORDINATES)] for k, x in flat.items()} or None


def shortfall_by_name(rules: Rules, stored: dict[str, Array], num_draws: Any) -> dict[str, Array]:
    """0 for a leaf that meets the rules on mixing, and else about how far the run must grow."""
    each = rules.of_kind(VariableRule).items()
    own = Rules({k: x for k, x in each if not isinstance(x, Mcse)}) or Rules.of(Rhat())
    sample = Draws.of(stored, num_draws, 0)
    fields: dict[str, Any] = verdict_fields(sample, own) | {"criterion": None}
    verdict = readable(Verdict(**fields, num_chains=sample.num_chains))
    factors = list(shortfalls(verdict).values())

    def of_leaf(name: str) -> Array:
        most = xp.concatenate([np.ones(1, np.float32), *(x[name] for x in factors)]).max()
        return xp.where(xp.isin(verdict.status[name], _FAILURES).any(), most, 0)

    with on_host(not holds_tracers(verdict)):
        return {name: of_leaf(name) for name in stored}


def has_funnel(thin: Any, stored: tuple[Any, Array], num_draws: Any) -> Array:
    return funnels.is_funnel(readable(funnels.far_rejections(thin, stored, num_draws)), None).any()
