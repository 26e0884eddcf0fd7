import numpy as np
import pytest

from examples import langevin_step_size as example


@pytest.mark.slow
def test_ksd_sees_the_bias_that_rhat_and_ess_miss():
    long, tuned = (
        example.assess(np.float32(x)) for x in (example.LONG_STEP, example.choose_step())
    )
    assert long["rhat"] < 1.01
    assert long["ess_bulk"] > tuned["ess_bulk"] > 400
    assert tuned["ksd"] < long["ksd"] / 2
    assert abs(tuned["variance"] - 1) < abs(long["variance"] - 1) / 3
    for result in (long, tuned):
        assert result["variance"] == pytest.approx(1 / (1 - float(result["step"]) / 2), rel=0.1)
