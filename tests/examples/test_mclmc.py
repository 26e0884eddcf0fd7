import runpy

import numpy as np
import pytest

from tests.samplers.truth import assert_found
from tests.support import ROOT


@pytest.mark.slowest
def test_mclmc_finds_the_true_moments():
    example = runpy.run_path(str(ROOT / "examples/mclmc.py"), run_name="__main__")
    run = example["run"]
    assert_found(run, example["MEAN"], example["SD"])
    assert run.num_divergent is None
    np.testing.assert_array_equal(run.info.nonans, np.ones(4))
