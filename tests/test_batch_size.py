"""XLA hands large reductions to other code than small ones, and that code has had faults."""

import jax
import numpy as np
import pytest

import jaxdiag as jd
from tests import catalogue
from tests.support import ar1, assert_trees_close

FUNCTIONS = catalogue.PER_COMPONENT | {
    "smooth_ess": lambda x: jd.smooth.ess(x, 5),
    "smooth_rhat": lambda x: jd.smooth.rhat(x, 0.1),
}


@pytest.mark.slowest
def test_results_do_not_depend_on_how_many_variables_there_are():
    few = np.exp(ar1(0.6, (4, 32, 4)))
    few[1, :, 2], few[3, 7, 3] = 0.5, np.nan
    compiled = jax.jit(lambda x: {name: f(x) for name, f in FUNCTIONS.items()})
    many = jax.tree.map(lambda x: x[..., -4:], compiled(np.tile(few, 256)))
    assert_trees_close(many, {name: f(few) for name, f in FUNCTIONS.items()}, rtol=1e-3, atol=1e-5)
