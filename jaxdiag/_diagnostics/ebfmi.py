"""E-BFMI: can Hamiltonian Monte Carlo reach every energy level?"""

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_chain
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree

LOW_EBFMI = 0.3


def _ebfmi(chain: Variable) -> Array:
    energy = chain.unit
    jumps = Series(xp.diff(energy.values, axis=1), energy.length - 1).masked()
    return xp.sum(jumps**2) / xp.sum(energy.deviations**2)


@for_each_run
def ebfmi(
    energy: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Energy Bayesian fraction of missing information, from HMC's `(chain, draw)` energies.

    Below 0.3, resampling the momentum moves too little between energy levels and the tails go
    unexplored: reparameterise. One value per chain. Thinned energies hide the problem.

    Betancourt (2016), arXiv:1604.00695.

    >>> round(float(jd.ebfmi(jnp.array([1.0, 2.0, 3.0, 4.0]))), 2)
    0.6
    """
    sample = Draws.of(energy, num_draws, chain_axis, draw_axis)
    return per_chain(_ebfmi, sample)
