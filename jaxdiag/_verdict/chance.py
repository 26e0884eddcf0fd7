"""Among many sound variables, some miss a limit on R-hat by chance. Is that all that happened?"""

import math
from typing import Any

import numpy as np

from jaxdiag._util.labels import flatten
from jaxdiag._util.trees import to_host
from jaxdiag._verdict.status import Status

_UNLIKELY = 0.01
_MISSES_TO_EXPECT = 0.05  # at the length that is advised
_FOLDED_ESS = 0.75  # of the tail ESS, about
_MOST_COMPONENTS = 2000  # that stand for all
_erfc = np.frompyfunc(math.erfc, 1, 1)


def draws_to_outgrow_chance(verdict: Any, missed: dict[str, np.ndarray]) -> int | None:
    """The draws per chain at which no miss is to be expected, if chance explains these misses."""
    names = {name for name, rows in missed.items() if rows.size}
    if names != {"rhat"} or not {"ess_bulk", "ess_tail"} <= verdict.values.keys():
        return None
    is_judged = np.isin(flatten(verdict.status), (Status.PASSED, Status.FAILED))
    rhat, bulk, tail = (
        flatten(verdict.values[name])[is_judged].astype(float)
        for name in ("rhat", "ess_bulk", "ess_tail")
    )
    if not rhat.size:
        return None
    sizes = np.stack([bulk, _FOLDED_ESS * tail])
    if "mixing" not in verdict.values:  # then only the others can tell that an ESS is too low
        sizes = np.maximum(sizes, np.median(sizes, axis=1, keepdims=True))
    sizes = sizes[:, np.argsort(bulk)[:: -(-bulk.size // _MOST_COMPONENTS)]]
    limit, length = float(to_host(verdict.limits["rhat"])[1]), int(verdict.num_draws)

    def expected(above: float, growth: float = 1) -> float:
        chances = _chance_above(above, growth * sizes, verdict.num_chains, growth * length)
        return rhat.size * float(chances.sum(axis=0).mean())

    count, mean = missed["rhat"].size, expected(limit)
    # The most that a Poisson count reaches 99 times in 100, about.
    if count > mean + 2.4 * math.sqrt(mean) + 1 or not expected(rhat.max()) >= _UNLIKELY:
        return None
    growths = (1.25**power for power in range(1, 32))
    growth = next((x for x in growths if expected(limit, x) <= _MISSES_TO_EXPECT), None)
    if growth is None:
        return None
    unit = 10 ** max(math.floor(math.log10(growth * length)) - 1, 0)
    return math.ceil(growth * length / unit) * unit


def _chance_above(limit: float, ess: np.ndarray, num_chains: int, length: float) -> np.ndarray:
    """The means of the half-chains scatter as a chi-square, here after Wilson and Hilferty."""
    halves = 2 * num_chains
    ratio, variance = (limit**2 - 1 + 2 / length) * ess / halves, 2 / (9 * (halves - 1))
    z = (np.cbrt(ratio) - 1 + variance) / math.sqrt(variance)
    return _erfc(z / math.sqrt(2)).astype(float) / 2
