"""R-hat: do the chains agree with each other, and each with itself?"""

from dataclasses import replace

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.series import Series, sample_variance
from jaxdiag._core.variable import Variable, shared
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import from_chain_moments, per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


def scale_reduction(chain_means: Array, chain_variances: Array, n: Array) -> Array:
    """Gelman and Rubin's R for chains of `n` draws, which lie along the last axis."""
    ratio = sample_variance(chain_means) / chain_variances.mean(axis=-1)
    return xp.where(n >= 2, xp.sqrt((n - 1) / n + ratio), xp.nan)


def rhat_of(variable: Variable) -> Array:
    return xp.fmax(_bulk(variable), _folded(variable))  # a balanced 0/1 variable has no fold


def nested_rhat_of(variable: Variable, num_superchains: int, kind: str = "basic") -> Array:
    if variable.raw.num_chains == 1:
        return xp.full((), xp.nan, variable.dtype)
    if kind == "basic":
        return _nested(variable.unit, num_superchains)
    return xp.fmax(*(_nested(x, num_superchains) for x in whole_scores(variable)))


@shared
def whole_scores(variable: Variable) -> tuple[Series, Series]:
    """The normal scores of the chains as they are, and of their distances from the median."""
    ranking = variable.whole_ranking
    ranking = replace(ranking, rising=variable._magnified(ranking.rising))
    middles = (xp.asarray(x // 2, xp.int32) for x in (ranking.count - 1, ranking.count))
    folded = ranking.folded(*(xp.take(ranking.rising, x) for x in middles))
    return ranking.normal_scores(variable.dtype), folded.normal_scores(variable.dtype)


def by_superchain(series: Series, num_superchains: int) -> Array:
    """The chains' means, with a row for each superchain."""
    if series.num_chains % num_superchains:
        raise ValueError(
            f"num_superchains={num_superchains} does not divide the {series.num_chains} chains. "
            "Each superchain must be the same number of consecutive chains."
        )
    return series.chain_means.reshape(num_superchains, -1)


def _nested(series: Series, num_superchains: int) -> Array:
    means = by_superchain(series, num_superchains)
    between = sample_variance(means).mean() if means.shape[1] > 1 else 0
    within = xp.where(series.n > 1, series.chain_variances.mean(), 0)
    ratio = sample_variance(means.mean(axis=1)) / (between + within)
    return xp.where(series.size > num_superchains, xp.sqrt(1 + ratio), xp.nan)


def _of_series(series: Series) -> Array:
    return scale_reduction(series.chain_means, series.chain_variances, series.n)


def _bulk(variable: Variable) -> Array:
    return _of_series(variable.scores)


def _folded(variable: Variable) -> Array:
    return _of_series(variable.folded_scores)


@for_each_run
def rhat(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Rank-normalised split R-hat: the larger of `rhat_bulk` and `rhat_folded`.

    It is 1 when all half-chains have the same location and spread. Above 1.01 the chains have not
    mixed: run longer, or look for separate modes and reparameterise. One value per component.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16(2).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.rhat(draws) < 1.01), bool(jd.rhat(draws.at[0].add(1.0)) < 1.01)
    (True, False)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="lengths")
    return per_variable(rhat_of, sample)


@for_each_run
def rhat_bulk(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Split R-hat of the ranks' normal scores, which sees chains in different places.

    Above 1.01 is bad. It is defined for heavy tails too. One value per component; see `rhat`.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.rhat_bulk(jnp.exp(draws)) == jd.rhat_bulk(draws))
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="lengths")
    return per_variable(_bulk, sample)


@for_each_run
def rhat_folded(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """`rhat_bulk` of the distances from the median, which sees chains of different spread.

    Above 1.01 is bad. One value per component; see `rhat`.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.rhat_folded(draws.at[0].multiply(0.3)) > 1.1)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="lengths")
    return per_variable(_folded, sample)


@for_each_run
def rhat_basic(
    draws: PyTree,
    *,
    split: bool = True,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """R-hat of the draws themselves, on half-chains unless `split` is False.

    It is cheap and differentiable, but misses chains that differ only in spread and needs a finite
    variance, so prefer `rhat` for a verdict. Above 1.01 is bad. One value per component.

    Gelman and Rubin (1992), Statistical Science 7(4).

    >>> round(float(jd.rhat_basic(jnp.array([[0, 1, 2], [4, 5, 6]]), split=False)), 2)
    2.94
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="lengths")
    return from_chain_moments(scale_reduction, sample, split=options.flag("split", split))


@for_each_run
def rhat_nested(
    draws: PyTree,
    num_superchains: int,
    *,
    kind: str = "basic",
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Nested R-hat, for many short chains, down to one draw each.

    A superchain is a block of consecutive chains that **started from the same point**. Well above
    `sqrt(1 + 1 / chains per superchain)` they still remember it: warm up for longer. `NestedRhat`
    has the limit. One value per component.

    `kind="rank"` is the larger of its values on normal scores and on folded ones, and so also sees
    superchains of different spread.

    Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), Bayesian Analysis.

    >>> draws = jax.random.normal(jax.random.key(0), (512, 5))
    >>> bool(jd.rhat_nested(draws, 4) < 1.01)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, warn=False, takes="lengths")
    count = options.integer("num_superchains", num_superchains, 1)
    is_basic = options.choice("kind", kind, ("basic", "rank")) == "basic"
    return per_variable(
        nested_rhat_of, sample, moments_only=is_basic, num_superchains=count, kind=kind
    )
