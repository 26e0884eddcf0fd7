import runpy

import numpy as np
import pytest

from tests.support import ROOT


@pytest.mark.slowest
def test_the_loop_stops_at_the_true_moments(capsys):
    example = runpy.run_path(str(ROOT / "examples/own_loop.py"), run_name="__main__")
    result = example["result"]
    assert capsys.readouterr().out.startswith("Converged after")
    assert 400 < result.count < example["MAX_DRAWS"]
    assert np.min(result.ess_mean) >= 400
    np.testing.assert_array_less(np.abs(result.mean - example["MEAN"]), 4 * result.mcse_mean)
    np.testing.assert_allclose(result.sd, example["SD"], rtol=0.15)
