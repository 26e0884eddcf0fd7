"""A test of whether chains agree, with a p-value where R-hat has only a threshold."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.long_run import LongRun
from jaxdiag._core.places import Located, farthest_half
from jaxdiag._core.series import Series, sample_variance
from jaxdiag._core.variable import Variable
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.apply import per_variable
from jaxdiag._ops import xp
from jaxdiag._util.grid import Caption
from jaxdiag._util.trees import PyTree


class MixingResult(NamedTuple):
    statistic: PyTree
    pvalue: PyTree

    def _caption(self) -> Caption:
        return Caption("Mixing test")


def mixing_of(variable: Variable) -> MixingResult:
    return _worse_of_two(variable)[0]


def located_mixing(variable: Variable) -> Located:
    result, fold_is_worse = _worse_of_two(variable)
    places = (
        farthest_half(x, variable.raw.length) for x in (variable.folded_scores, variable.scores)
    )
    return Located.at(result.pvalue, *map(partial(xp.where, fold_is_worse), *places))


def _worse_of_two(variable: Variable) -> tuple[MixingResult, Array]:
    both = xp.stack([variable.scores.values, variable.folded_scores.values])
    statistics, pvalues = xp.vmap(lambda x: f_test(variable.scores.with_values(x)))(both)
    # The fold of a balanced 0/1 variable is constant, and its NaN loses this comparison.
    fold_is_worse = pvalues[1] < pvalues[0]
    statistic, pvalue = (xp.where(fold_is_worse, x[1], x[0]) for x in (statistics, pvalues))
    return MixingResult(statistic, xp.minimum(2 * pvalue, 1)), fold_is_worse


def f_test(halves: Series, least_tau: Array | None = None) -> tuple[Array, Array]:
    """Compare the spread of the chain means with what the chains' own autocorrelation predicts."""
    long_run = LongRun.of(halves)
    if least_tau is not None:
        least = least_tau * halves.chain_variances.mean()
        long_run = long_run._replace(variance=xp.fmax(long_run.variance, least))
    statistic = sample_variance(halves.chain_means) * halves.n / long_run.variance
    return statistic, long_run.pvalue(statistic, halves.num_chains - 1)


def mixing_test(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> MixingResult:
    """An F test of whether half-chains differ in location or spread by more than chance.

    It works on the ranks that `rhat` uses, and allows for autocorrelation. A small `pvalue` means
    that the chains have not mixed: run longer, or look for modes. It has little power on very slow
    chains, so pair it with a floor on ESS. Both fields have one value per component.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.mixing_test(draws.at[0].add(0.3)).pvalue < 0.001)
    True
    """
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis)
    return per_variable(mixing_of, sample)
