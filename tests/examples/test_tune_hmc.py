import numpy as np
import pytest
from scipy.special import digamma

import jaxdiag as jd
from examples import tune_hmc


@pytest.mark.slow
def test_converges_quickly_to_the_right_means():
    _, run = tune_hmc.fit()
    assert run.converged
    assert run.num_steps < 1000
    np.testing.assert_array_equal(run.num_divergent, np.zeros(tune_hmc.NUM_CHAINS))
    assert run.ebfmi.min() > 0.3
    draws = run.draws["skewed"]
    error = draws.mean(axis=(0, 1)) - digamma(tune_hmc.SHAPE) * tune_hmc.SCALE
    assert np.all(abs(error) < 4 * jd.mcse_mean(draws))
