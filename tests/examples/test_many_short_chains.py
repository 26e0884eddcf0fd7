import runpy

import pytest

from tests.samplers.truth import assert_found
from tests.support import ROOT


@pytest.mark.slow
def test_short_chees_chains_find_the_true_moments():
    example = runpy.run_path(str(ROOT / "examples/many_short_chains.py"), run_name="__main__")
    run = example["run"]
    assert_found(run, example["MEAN"], example["SD"])
    assert run.verdict.num_chains == 512
    assert run.num_steps < 100
