import runpy

import numpy as np
import pytest
from scipy.stats import norm

import jaxdiag as jd
from tests.support import ROOT


@pytest.mark.optimised
@pytest.mark.slowest
def test_it_finds_the_slip_and_the_mended_model_has_the_exact_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples/calibration.py"), run_name="__main__")
    assert "slope is too narrow" in " ".join(str(found["result"]).split())
    assert (tmp_path / "calibration.png").exists()

    def simulate(key):
        truth, target = found["simulate"](0.5, key)
        precision = 20 / 0.25 + 1 / 4
        mean = target.args[1].sum() / 0.25 / precision
        exact.append(norm.cdf(truth["intercept"], mean, precision**-0.5))
        return truth, target

    exact = []
    ranks, exact = jd.calibrate(0, None, simulate=simulate).ranks["intercept"], np.array(exact)
    excess, variances = ranks - 99 * exact, 99 * exact * (1 - exact)  # of independent draws
    assert abs(excess.sum()) < 4 * variances.sum() ** 0.5
    assert np.sum(excess**2) < 1.5 * variances.sum()
