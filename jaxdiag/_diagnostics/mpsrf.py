"""The multivariate PSRF: the scale reduction of the worst linear combination of variables."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.whitening import Model, if_enough_draws, varying_draws, whitening
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.whole_model import whole_model
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


def mpsrf_options(variant: str, autoburnin: bool) -> dict[str, Any]:
    return {
        "variant": options.choice("variant", variant, ("brooks_gelman", "coda")),
        "autoburnin": options.flag("autoburnin", autoburnin),
    }


def mpsrf_of(model: Model, variant: str, autoburnin: bool) -> Array:
    if len(model.unit) == 1:
        return xp.full((), xp.nan, model.unit.dtype)
    length = model.length // 2 if autoburnin else model.length
    return if_enough_draws(model, length, lambda: _of_last_draws(model, length, variant))


def _of_last_draws(model: Model, length: Array, variant: str) -> Array:
    draws = varying_draws(model)
    m, capacity, num_variables = draws.shape
    time = xp.arange(capacity, dtype=xp.int32)[None, :, None]
    in_use, n = (time >= model.length - length) & (time < model.length), length.astype(draws.dtype)
    means = xp.where(in_use, draws, 0).sum(axis=1) / n
    deviations = xp.where(in_use, draws - means[:, None], 0).reshape(-1, num_variables)
    within = xp.matmul(deviations.T, deviations) / (m * (n - 1))
    offsets = means - means[:1]
    offsets = (offsets - offsets.mean(axis=0, keepdims=True)) / (m - 1) ** 0.5

    # Whitening by the total keeps a direction in which chains differ although none moves.
    whiten, varies = whitening(within + xp.matmul(offsets.T, offsets))
    white = xp.matmul(offsets, whiten)
    gram = xp.matmul(white, white.T) if m < num_variables else xp.matmul(white.T, white)
    between_share = xp.minimum(xp.eigh(gram)[0][-1], 1)
    count = varies.astype(draws.dtype).sum() if variant == "coda" else m
    value = xp.sqrt((n - 1) / n + (1 + 1 / count) * between_share / (1 - between_share))
    return xp.where(varies.any(), value, xp.nan)


@for_each_run
def mpsrf(
    draws: PyTree,
    *,
    variant: str = "brooks_gelman",
    autoburnin: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Array:
    """The multivariate PSRF: one number for the whole tree.

    Above 1.1, run longer. It rises with the number of variables even for converged chains. Constant
    and collinear directions are left out, and with more variables than draws it is NaN.

    Args:
        variant: `"brooks_gelman"` scales by `1 + 1/chains`, and `"coda"` by `1 + 1/variables`.
        autoburnin: use only the second half of the draws, as coda does by default.

    Brooks and Gelman (1998), Journal of Computational and Graphical Statistics 7(4).

    >>> bool(jd.mpsrf(jax.random.normal(jax.random.key(0), (4, 1000, 3))) < 1.1)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return whole_model(mpsrf_of, sample, **mpsrf_options(variant, autoburnin))
