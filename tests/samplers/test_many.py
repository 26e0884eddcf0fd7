"""Batches of fits. All share one small program, which is slow to compile."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxdiag as jd
from jaxdiag._sampling import batch
from jaxdiag.samplers._methods.many import Fits
from tests.samplers.truth import QUICK, assert_found, starts
from tests.sampling.halting import assert_identical, ctrl_c

DATA = np.random.default_rng(0).normal(3, 5, (7, 2)).astype("f4")


def logdensity(y, sd, x):
    return -jnp.sum(((x - y) / sd) ** 2) / 2


def targets(data=DATA):
    return [Partial(logdensity, y, 0.5) for y in data]


def fit(data=DATA, **options):
    return jd.sample_many(0, targets(data), starts(), QUICK, **options)


def interrupted_after(count):
    completed, seen = Fits._completed, []

    def counting(fits, run):
        seen.append(int(run.num_steps) > 0)
        if seen[-1] and sum(seen) == count:
            ctrl_c()
        return completed(fits, run)

    return mock.patch.object(Fits, "_completed", counting)


@pytest.fixture(scope="module")
def runs():
    return fit()


@pytest.mark.slow
def test_each_fit_finds_its_own_target(runs):
    assert len(runs) == len(DATA)
    for run, y in zip(runs, DATA, strict=True):
        assert_found(run, y, 0.5)
    np.testing.assert_allclose(jd.summary(runs).mean, DATA, atol=0.1)


@pytest.mark.slow
def test_a_fit_does_not_depend_on_the_others_even_if_they_fail(runs):
    others = fit(np.r_[[[np.nan, 0]], DATA[1:2], 9 * DATA[2:4]].astype("f4"))
    assert_identical(others[1], runs[1])
    assert others.converged.tolist() == [False, True, True, True]
    assert "NaN" in str(others)
    assert_identical(fit(DATA[:1])[0], runs[0])


@pytest.mark.slow
def test_ctrl_c_loses_no_finished_fit(tmp_path, capsys):
    many, path = np.tile(DATA, (8, 1)), tmp_path / "runs.npz"
    with interrupted_after(2), pytest.warns(UserWarning, match="Interrupted among the fits"):
        some = fit(many, checkpoint=path, progress=True)
    assert 2 <= some.converged.sum() < len(many)
    assert set(some.stop.tolist()) == {jd.Stop.CONVERGED, jd.Stop.INTERRUPTED}
    assert "2 of 56 fits" in capsys.readouterr().err
    assert_identical(jd.load(path), some)
    assert (fit(many, checkpoint=path, max_time=0).converged == some.converged).all()
    whole = fit(many)
    assert_identical(fit(many, checkpoint=path), whole)
    assert_identical(fit(many, resume=some), whole)
    with pytest.raises(ValueError, match="the data differs"):
        fit(many + 1, checkpoint=path)
    with pytest.raises(ValueError, match="data of fit 0 differ"):
        fit(many + 1, resume=whole)


@pytest.mark.slow
def test_a_fit_that_did_not_converge_is_kept_until_it_is_replaced(tmp_path):
    options = {"max_steps": 4, "capacity": 2000, "checkpoint": tmp_path / "runs.npz"}
    short = fit(**options)
    assert (short.stop == jd.Stop.MAX_STEPS).all()
    assert_identical(fit(**options, resume=short, max_time=0), short)
    assert_identical(jd.load(options["checkpoint"]), short)
    assert fit(resume=short, capacity=2000).converged.all()


@pytest.mark.slow
def test_no_time_gives_fits_without_draws():
    runs = fit(max_time=0)
    assert (runs.stop == jd.Stop.TIME_LIMIT).all()
    assert not jd.check(runs).converged.any()
    assert "max_time" in str(runs)


@pytest.mark.slow
def test_one_fit_of_a_batch_can_be_resumed(runs):
    longer = jd.sample(1, targets()[2], None, jd.criteria.BulkEss(5000), resume=runs[2])
    assert_found(longer, DATA[2], 0.5)
    assert longer.num_steps > runs[2].num_steps


@pytest.mark.slow
def test_on_an_accelerator_a_finished_fit_hands_on_its_lane():
    # Their scales differ, so that they stop at different times.
    sds, data = np.geomspace(1e-2, 1e2, len(DATA)).tolist(), DATA.copy()
    data[1] = np.nan
    own = [Partial(logdensity, y, sd) for y, sd in zip(data, sds, strict=True)]
    fit = partial(jd.sample_many, 0, initial_positions=starts(), criterion=QUICK)
    with mock.patch.multiple(batch, driver_for=batch.Lanes, MOST_LANES=3):
        runs, others = fit(own), fit([*own[:1] * 5, own[5]])
    assert runs.stop[1] == jd.Stop.NON_FINITE
    for index in 0, 2, 3, 4, 5, 6:
        assert_found(runs[index], data[index], sds[index])
    assert len(set(runs.warmup.num_steps.tolist())) > 2
    np.testing.assert_array_equal(others[5].draws, runs[5].draws)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (targets([np.zeros(2), np.zeros(3)]), r"'y' has the shape \(3,\) in target 1"),
        ([lambda x: -x @ x, lambda x: -x @ x], "Target 1 has another function"),
        ([Partial(logdensity, 1.0, 1.0), Partial(logdensity, 1.0, sd=1.0)], "other arguments"),
        ([Partial(logdensity, "a", 1.0), Partial(logdensity, "b", 1.0)], "it is a str"),
        ([], "targets is empty"),
        (Partial(logdensity, 1.0, 1.0), "targets is a Partial"),
    ],
)
def test_targets_that_share_no_program_are_refused(bad, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jd.sample_many(0, bad, starts())


def test_it_needs_the_host():
    with pytest.raises(TypeError, match="sample_many needs the host"):
        jax.jit(fit)(DATA)
