"""`calibrate` on right and wrong models, and its tests on ranks whose law is known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.stats import binom, norm

import jaxdiag as jd
from benchmarks import posteriors
from jaxdiag.samplers._calibration import Calibration
from jaxdiag.samplers._calibration.ranking import _rank, _thinned
from jaxdiag.samplers._calibration.uniformity import dependence_pvalues
from tests.samplers.test_many import interrupted_after
from tests.samplers.truth import QUICK, starts


def result_of(ranks, stop=None, parameters=None, name="mu"):
    stop = np.zeros(len(ranks), int) if stop is None else stop
    truth = {name: ranks if parameters is None else parameters}
    return Calibration({name: ranks}, truth, stop, None, "", np.ones(1), 0.05, 0)


def ranks_of(errors, seed=0):
    """Of true values that lie so many posterior sds above the mean."""
    return np.random.default_rng(seed).binomial(99, norm.cdf(errors))


ERRORS = np.random.default_rng(0).normal(size=200)


def test_uniform_ranks_fail_at_most_at_the_level():
    rng = np.random.default_rng(0)
    failed = sum(not result_of(rng.integers(100, size=(200, 4))) for _ in range(400))
    assert binom.ppf(1e-3, 400, 0.02) <= failed <= binom.isf(1e-3, 400, 0.05)


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (2 * ERRORS, "too narrow"),
        (ERRORS / 2, "too wide"),
        (ERRORS + 0.7, "shifted down"),
        (ERRORS - 0.7, "shifted up"),
    ],
)
def test_it_says_how_a_posterior_is_off(errors, words):
    result = result_of(ranks_of(errors))
    assert not result
    assert f"mu is {words}" in str(result)
    assert words in [text.get_text() for text in jd.plots.calibration(result).axes[0].texts]


def test_many_unconverged_fits_leave_it_undecided_and_are_placed():
    ranks = np.arange(200) % 100
    few, many = (result_of(ranks, np.where(x < ERRORS, 3, 0), ERRORS) for x in (1.9, 1))
    assert few.calibrated
    assert 0 < few.num_unconverged < 10
    assert many.pvalue > 0.5
    assert not many.calibrated
    assert "They lie where mu is high" in " ".join(str(many).split())


def test_ranks_that_the_data_predict_are_found():
    rng = np.random.default_rng(1)
    data = ERRORS[:, None] + rng.normal(size=(200, 30))
    sound = dependence_pvalues(rng.integers(100, size=(200, 2000)), data)
    assert binom.ppf(1e-3, 2000, 0.05) < (sound < 0.05).sum() < binom.isf(1e-3, 2000, 0.05)
    assert dependence_pvalues(ranks_of(ERRORS)[:, None], data) < 1e-10


def test_ties_are_broken_at_random_and_only_draws_in_use_count():
    ranks = _rank(np.random.default_rng(0), np.ones((100, 5000), "f4"))
    assert set(ranks) == set(range(100))
    buffer = np.arange(4 * 300).reshape(4, 300)
    assert (_thinned(150, buffer) % 300 < 150).all()
    assert np.diff(_thinned(150, buffer)).min() >= 6


def test_names_stay_text_in_html():
    html = result_of(ranks_of(2 * ERRORS), name="<b>$x$</b>")._repr_html_()
    assert "<b>" not in html
    assert "&lt;b&gt;" in html


def logdensity(y, sd, x):
    return -jnp.sum(x**2 + ((y - x) / sd) ** 2) / 2


def simulate(key, sd=1.0):
    x, noise = np.random.default_rng(jax.random.key_data(key).tolist()).normal(size=(2, 2))
    return x, Partial(logdensity, x + noise, sd)


def calibrate(sd=1.0, **options):
    options |= {"simulate": partial(simulate, sd=sd), "initial_positions": starts()}
    return jd.calibrate(0, None, 60, criterion=QUICK, alpha=0.001, **options)


@pytest.mark.optimised
@pytest.mark.slow
def test_nuts_is_calibrated_and_wrong_densities_are_not(tmp_path):
    right, narrow, deaf = map(calibrate, (1.0, 0.3, 1e4))
    assert right.calibrated, right
    assert (right.ranks.shape, right.num_ranks, right.num_unconverged) == ((60, 2), 99, 0)
    assert not narrow
    assert "too narrow" in str(narrow)
    assert not deaf
    assert "depends on the data" in str(deaf)

    with interrupted_after(30), pytest.warns(UserWarning, match="Interrupted"):
        part = calibrate(checkpoint=tmp_path / "ranks.npz")
    assert not part
    assert 0 < part.num_missing < 60
    np.testing.assert_array_equal(calibrate(checkpoint=tmp_path / "ranks.npz").ranks, right.ranks)
    assert "60 fits to go" in str(calibrate(max_time=0))


@pytest.mark.parametrize("options", [{}, {"num_chains": 128}], ids=["nuts", "lockstep"])
@pytest.mark.optimised
@pytest.mark.slowest
def test_recentring_is_calibrated(options):
    target = jd.numpyro_model(posteriors.centred_schools, posteriors.EFFECT, posteriors.ERROR)
    result = jd.calibrate(0, target, 100, alpha=0.001, **options)
    assert result.calibrated, result
    assert result.ranks["theta"].shape == (100, 8)


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(TypeError, match="Only a numpyro_model or a pymc_model"):
        jd.calibrate(0, partial(logdensity, 1.0, 1.0))
    with pytest.raises(TypeError, match="either a model"):
        jd.calibrate(0, None)
    with pytest.raises(TypeError, match="the pair"):
        jd.calibrate(0, None, simulate=lambda key: 1.0)
    with pytest.raises(ValueError, match="'beta'"):
        jd.calibrate(0, jd.numpyro_model(posteriors.linear, np.ones((3, 1)), np.ones(3)))
