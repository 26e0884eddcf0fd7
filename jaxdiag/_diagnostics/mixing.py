"""A test of whether chains agree, with a p-value where R-hat has only a threshold."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.long_run import LongRun, may_reject, rough_variance
from jaxdiag._core.places import Located, farthest_half, if_suspect
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable, shared
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util.grid import Caption
from jaxdiag._util.trees import PyTree


class MixingResult(NamedTuple):
    statistic: PyTree
    pvalue: PyTree

    def _caption(self) -> Caption:
        return Caption("Mixing test")


@shared
def both_scores(variable: Variable) -> tuple[Series, Series]:
    """Of the location and of the spread."""
    return variable.scores, variable.folded_scores


@shared
def rough_variances(variable: Variable) -> list[Array]:
    return list(map(rough_variance, both_scores(variable)))


def mixing_of(variable: Variable) -> MixingResult:
    return _worse_of_two(*both_scores(variable))[0]


def located_mixing(variable: Variable, level: Array | float) -> Located:
    """`mixing_of`, where its p-value may come near `level`."""
    both = both_scores(variable)
    pairs = zip(both, rough_variances(variable), strict=True)
    ratio = xp.fmax(*(halves.between_chains / variance for halves, variance in pairs))

    def test() -> Located:
        result, fold_is_worse = _worse_of_two(*both)
        worse = both[0].with_values(xp.where(fold_is_worse, both[1].values, both[0].values))
        return Located.at(result.pvalue, *farthest_half(worse, variable.raw.ends))

    return if_suspect(may_reject(ratio, both[0].num_chains - 1, level / 2), test, variable.dtype)


def _worse_of_two(scores: Series, folded: Series) -> tuple[MixingResult, Array]:
    both = xp.stack([scores.values, folded.values])
    statistics, pvalues = xp.vmap(lambda x: f_test(scores.with_values(x)))(both)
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
    statistic = halves.between_chains / long_run.variance
    return statistic, long_run.pvalue(statistic, halves.num_chains - 1)


@for_each_run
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
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return per_variable(mixing_of, sample)
