import re
import runpy

import numpy as np
import pytest

import jaxdiag as jd
from tests.support import ROOT, SHARED

REFERENCE = SHARED / "reference/posteriordb/eight_schools-eight_schools_noncentered.npz"


@pytest.fixture(scope="module")
def demo():
    return runpy.run_path(str(ROOT / "examples/eight_schools.py"), run_name="__main__")


def exact_means(effect, error):
    """Given tau the model is normal, which leaves one integral to do on a grid."""
    tau = np.linspace(0.005, 199.995, 20_000)
    precision = 1 / (np.asarray(error, float) ** 2 + tau[:, None] ** 2)
    total, effect = precision.sum(axis=1) + 1 / 25, np.asarray(effect, float)
    mu = precision @ effect / total
    log_evidence = (
        np.log(precision).sum(axis=1) - np.log(total) - precision @ effect**2 + total * mu**2
    )
    weights = np.exp(log_evidence / 2) / (1 + (tau / 5) ** 2)
    return {"mu": np.average(mu, weights=weights), "tau": np.average(tau, weights=weights)}


def assert_within_four_mcse(run, means):
    summary = jd.summary(run)
    for name in ("mu", "tau"):
        assert abs(summary.mean[name] - means[name]) <= 4 * summary.mcse_mean[name]


@pytest.mark.slow
def test_the_non_centred_model_stops_by_itself_at_the_right_means(demo):
    assert demo["good"].converged
    assert demo["good"].reliable
    assert_within_four_mcse(demo["good"], exact_means(demo["EFFECT"], demo["ERROR"]))


@pytest.mark.skipif(not REFERENCE.exists(), reason="needs the posteriordb draws")
@pytest.mark.slow
def test_the_means_are_those_of_the_reference_draws(demo):
    assert_within_four_mcse(demo["good"], {k: x.mean() for k, x in np.load(REFERENCE).items()})


@pytest.mark.slow
def test_the_centred_model_fails_and_names_its_divergences(demo):
    assert (demo["bad"].converged, demo["bad"].stop) == (False, jd.Stop.DIVERGENT)
    count = demo["bad"].num_divergent.sum()
    noun = "divergence" if count == 1 else "divergences"
    assert re.search(rf"Warning: {count:,} {noun}\b", str(demo["bad"]))
