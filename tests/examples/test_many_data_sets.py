import runpy

import numpy as np
import pytest
from scipy.stats import kstest

from tests.samplers.truth import assert_found
from tests.support import ROOT


@pytest.mark.slowest
def test_each_mala_run_has_its_own_verdict(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples/many_data_sets.py"), run_name="__main__")
    runs = example["runs"]
    assert kstest(example["quantiles"], "uniform").pvalue.min() > 0.01
    assert (tmp_path / "calibration.png").stat().st_size > 0
    assert np.flatnonzero(~runs.converged).tolist() == [199]
    assert "Data set 199: Not converged" in capsys.readouterr().out
    assert len(set(runs.num_steps[:199])) > 1
    # Of 400 means, one would stray beyond 4 MCSE too often, so a tenth of them are checked.
    for index, x, y in list(zip(range(200), example["x"], example["y"], strict=True))[::10]:
        design = np.stack([np.ones_like(x), x], axis=1)
        covariance = np.linalg.inv(design.T @ design + np.eye(2) / example["PRIOR_SD"] ** 2)
        assert_found(runs[index], covariance @ design.T @ y, np.sqrt(np.diag(covariance)))
