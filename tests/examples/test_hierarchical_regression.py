import runpy

import jax
import numpy as np
import pytest

import jaxdiag as jd
from tests.support import ROOT, compilations


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples/hierarchical_regression.py"), run_name="__main__")


def assert_near_least_squares(run, group, x, y):
    """With 50 points in a group, pooling moves a line by far less than its standard error."""
    assert run.converged
    lines = np.array([np.polyfit(x[group == g], y[group == g], 1)[::-1] for g in range(8)])
    noise = np.std(y - lines[group, 0] - lines[group, 1] * x, ddof=16)
    means = jax.tree.map(lambda x: np.mean(np.asarray(x), axis=(0, 1)), run.draws)
    np.testing.assert_allclose(means["line"], lines, atol=0.5 / np.sqrt(50))
    np.testing.assert_allclose(means["noise"], noise, rtol=0.02)


def test_it_stops_by_itself_at_the_right_lines(example):
    run = example["run"]
    assert run.stop == jd.Stop.CONVERGED
    assert_near_least_squares(run, *example["simulate"]())


def test_new_data_do_not_compile_anew(example):
    data = example["simulate"](seed=1)
    with compilations() as compiled:
        run = example["fit"](data)
    assert not compiled
    assert_near_least_squares(run, *data)
