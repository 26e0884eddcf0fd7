"""What every sampler must do when it is stopped in its warm-up."""

import pytest

import jaxdiag as jd
from tests.sampling.halting import KilledError, after_slices, assert_identical, ctrl_c, kill


def assert_warm_up_can_pause(fit, whole, path):
    with after_slices(2, ctrl_c), pytest.raises(KeyboardInterrupt, match="in warm-up") as caught:
        fit(on_interrupt="raise")
    assert "after 15 steps of warm-up" in str(caught.value.run)
    assert_identical(fit(resume=caught.value.run), whole)
    for expected in (8, 16):
        with after_slices(3, kill), pytest.raises(KilledError):
            fit(checkpoint=path, checkpoint_every=0)
        assert jd.load(path).unfinished.num_steps == expected
    assert_identical(fit(resume=jd.load(path)), whole)
    assert_identical(fit(checkpoint=path), whole)
    assert_identical(jd.load(path), whole)
