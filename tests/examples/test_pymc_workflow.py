import runpy

import pytest

from tests.support import ROOT


@pytest.mark.slowest
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # of the wrong model
def test_the_check_and_loo_both_reject_the_poisson_model(tmp_path):
    main = runpy.run_path(str(ROOT / "examples/pymc_workflow.py"))["main"]
    runs, coverage, comparison = main(tmp_path / "overview.png")
    assert all(run.converged for run in runs.values())
    slope = runs["negative binomial"]["slope"]
    assert abs(slope.mean() - 0.4) < 3 * slope.std()
    assert coverage["Poisson"] < 0.85 < coverage["negative binomial"]
    assert comparison.index[0] == "negative binomial"
    assert (tmp_path / "overview.png").stat().st_size
