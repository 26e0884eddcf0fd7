"""The Pareto k-hat: how heavy are the tails, and which moments exist?"""

import math
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.grid import Caption
from jaxdiag._util.trees import PyTree

_FEWEST = 5
_SIDES = {"left": ("left",), "right": ("right",), "both": ("left", "right")}


class ParetoResult(NamedTuple):
    khat: PyTree
    min_ss: PyTree
    khat_threshold: PyTree
    convergence_rate: PyTree

    def _caption(self) -> Caption:
        return Caption("Pareto diagnostics")


def khat_of(variable: Variable, tail: str, r_eff: float) -> Array:
    heaviest = heaviest_tail(variable, tail, r_eff)
    return xp.where(heaviest > -xp.inf, heaviest, xp.nan)


def _with_consequences(variable: Variable, tail: str, r_eff: float) -> ParetoResult:
    khat, size = khat_of(variable, tail, r_eff), xp.asarray(variable.count).astype(variable.dtype)
    min_ss = xp.where(khat >= 1, xp.inf, 10 ** (1 / (1 - xp.maximum(khat, 0))))
    power = xp.where(khat == 0.5, 1e-10, 2 * khat - 1)
    rate = xp.maximum(size / (size - 1) + power / xp.expm1(-power * xp.log(size)), 0)
    rate = xp.where(khat <= 0, 1, xp.where(khat >= 1, 0, rate))
    return ParetoResult(khat, min_ss, 1 - 1 / xp.log10(size), rate)


def heaviest_tail(variable: Variable, tail: str, r_eff: float) -> Array:
    """The k-hat, or -inf if the tails are constant."""
    rising, count = variable.whole_ranking.rising, xp.asarray(variable.count, xp.int32)
    size = count.astype(variable.dtype)
    # Just under 3, so that rounding cannot lift a whole root to the next length.
    root = xp.ceil(3 * (1 - float(xp.finfo(size.dtype).eps)) * xp.sqrt(size / r_eff))
    length = xp.where(count > 225, root.astype(xp.int32), (count + 4) // 5)
    longest = count // 2 if tail == "both" else count - 1
    length = xp.maximum(xp.minimum(length, longest), _FEWEST)
    room = max(min(math.ceil(3 * math.sqrt(rising.size / r_eff)) + 1, rising.size), 45)
    outward = xp.minimum(xp.arange(1, room + 1, dtype=xp.int32), length)

    def excesses(side: str) -> Array:
        edge = length if side == "left" else xp.maximum(count - 1 - length, 0)
        places = (edge - outward, edge) if side == "left" else (edge, edge + outward)
        return variable.half_distance(*(xp.take(rising, place) for place in places))

    shapes = xp.vmap(lambda x: _fit_shape(x, length))(xp.stack(list(map(excesses, _SIDES[tail]))))
    return xp.where(longest >= _FEWEST, xp.highest(shapes), xp.nan)


def _fit_shape(excesses: Array, length: Array) -> Array:
    """Zhang and Stephens' (2009) estimate from `length` rising excesses, shrunk towards 0.5."""
    n, in_use = length.astype(excesses.dtype), xp.arange(excesses.size, dtype=xp.int32) < length
    x = xp.where(in_use, excesses / xp.take(excesses, (length + 2) // 4 - 1), 0)

    def shape_at(theta: Array) -> Array:
        return xp.log1p(-theta * x).sum() / n

    points = 30 + xp.floor(xp.sqrt(n))
    index = xp.arange(30 + math.isqrt(excesses.size), dtype=n.dtype)
    thetas = 1 / x.max() + (1 - xp.sqrt(points / (index + 0.5))) / 3
    shapes = xp.vmap(shape_at)(thetas)
    # Discrete draws can put a theta at 0, where the ratio is all rounding but its series is not.
    is_exponential = abs(thetas) * x.max() < float(xp.finfo(x.dtype).eps) ** 0.5
    rates = xp.where(is_exponential, n / (x.sum() + thetas * (x**2).sum() / 2), -thetas / shapes)
    likelihood = xp.where(index < points, n * (xp.log(rates) - shapes), -xp.inf)
    shape = (n * shape_at(xp.sum(thetas * xp.softmax(likelihood))) + 5) / (n + 10)
    # A constant tail gives way to the other. One that is too tied to fit leaves the result NaN.
    return xp.where(excesses[0] == excesses[-1], -xp.inf, shape)


@for_each_run
def pareto_khat(
    draws: PyTree,
    *,
    tail: str = "both",
    r_eff: float = 1.0,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """The shape of a generalised Pareto fit to the tails. One value per component.

    Only moments below order `1 / k` exist. Above 0.5 the MCSE of the mean is unreliable, and above
    0.7 so is the mean: report quantiles instead.

    Args:
        tail: `"left"`, `"right"`, or `"both"` for the heavier.
        r_eff: the ESS per draw. A lower one fits a longer tail.

    Vehtari, Simpson, Gelman, Yao and Gabry (2024), Journal of Machine Learning Research 25(72).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.pareto_khat(draws) < 0.5), bool(jd.pareto_khat(1 / draws) < 0.5)
    (True, False)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    tail, r_eff = options.choice("tail", tail, _SIDES), options.inside("r_eff", r_eff, 0)
    return per_variable(khat_of, sample, tail=tail, r_eff=r_eff)


@for_each_run
def pareto_diagnostics(
    draws: PyTree,
    tail: str = "both",
    r_eff: float = 1.0,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> ParetoResult:
    """`pareto_khat`, and what it means for the mean. Each field has one value per component.

    The mean is reliable with more than `min_ss` draws, that is, if `khat` is below
    `khat_threshold`. Its error then falls as that of the central limit theorem would, with the
    draws raised to the power `convergence_rate`.

    >>> result = jd.pareto_diagnostics(jax.random.cauchy(jax.random.key(0), (4, 1000)))
    >>> bool(result.khat > result.khat_threshold), bool(result.min_ss > 4000)
    (True, True)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    tail, r_eff = options.choice("tail", tail, _SIDES), options.inside("r_eff", r_eff, 0)
    return per_variable(_with_consequences, sample, tail=tail, r_eff=r_eff)
