import importlib

import jax
import numpy as np
import pytest

from jaxdiag._verdict import readings
from tests.support import ROOT


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/du2022")
    return importlib.import_module("study")


@pytest.mark.slowest
def test_one_cell_has_the_published_false_alarm_rates(study, capsys, monkeypatch):
    monkeypatch.setattr(study, "WIDTHS", (8,))  # padding this model to 20 only takes longer
    # Exact draws hold no copies, and unoptimised, nine searches for them would take minutes.
    monkeypatch.setattr(readings, "has_copies", lambda variable: variable.varies & False)
    rules = (*study.du_2022(), "mixing_ess", "geweke_test")
    rates = study.error_rates({"regression": (5,)}, 400, rules)
    for cell, ours in rates.items():
        for rule, theirs in study.published()[cell].items():
            # Four standard errors of the difference between 400 and 1,000 replications.
            assert ours[rule] == pytest.approx(theirs, abs=0.12), (cell, rule)
    assert rates["regression", 5, 1000]["mixing_ess"] < 0.08
    assert rates["regression", 5, 1000]["geweke_test"] < 0.08
    study.report(rates)
    printed = capsys.readouterr()
    assert "(0.867)" in printed.out
    assert "400 replications" in printed.err


@pytest.mark.slow
def test_the_gibbs_sampler_finds_what_the_data_identify(study):
    draws = study.models.factor_model(jax.random.key(0), 20_000, 500, True)
    explained = np.mean(draws[..., :5] ** 2 * draws[..., 10:], axis=(0, 1))
    np.testing.assert_allclose(explained, study.models.LOADINGS**2, atol=0.04)
    np.testing.assert_allclose(
        draws[..., 5:10].mean(axis=(0, 1)), 1 - study.models.LOADINGS**2, atol=0.02
    )
