import csv
import io

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._cli import classic
from jaxdiag._draws import selection as _selection

SHORT_RUN = ("--rl-accuracy", 0.02)


def test_json_agrees_with_the_library(command, stan, draws):
    outcome = command("classic", *stan(), *SHORT_RUN, "--format", "json")
    assert (outcome.code, outcome.err) == (0, "")
    found = outcome.json["variables"]["theta[1]"]
    with jax.enable_x64(True):
        assert outcome.json["mpsrf"] == float(jd.mpsrf(draws))
        assert found["geweke"] == jd.geweke(draws)[:, 1].tolist()
        expected = {
            "psrf": jd.psrf(draws),
            "heidelberger_welch": jd.heidelberger_welch(draws),
            "raftery_lewis": jd.raftery_lewis(draws, r=0.02),
        }
    for name, result in expected.items():
        for field, values in result._asdict().items():
            np.testing.assert_array_equal(
                np.array(found[name][field], float), np.asarray(values, float)[..., 1]
            )


def test_csv_has_a_row_per_chain_and_variable(command, stan):
    files = stan()
    out = command("classic", *files, *SHORT_RUN, "--format", "csv").out
    rows = list(csv.DictReader(io.StringIO(out)))
    expected = command("classic", *files, *SHORT_RUN, "--format", "json").json["variables"]
    assert len(rows) == 16
    for row in rows:
        own, chain = expected[row["variable"]], int(row["chain"])
        assert float(row["geweke"]) == own["geweke"][chain]
        assert float(row["psrf_upper"]) == own["psrf"]["upper"]
        assert float(row["raftery_lewis_total"]) == own["raftery_lewis"]["total"][chain]


def test_failed_tests_are_printed_and_give_no_verdict(command, stan, draws):
    draws[0, :, 0] += np.linspace(0, 9, 400) ** 2
    draws[..., 1] = 1
    code, out, _ = command("classic", *stan(), *SHORT_RUN)
    assert code == 0
    for text in ("Gelman-Rubin", "Multivariate PSRF", "Geweke", "Raftery-Lewis", "no verdict"):
        assert text in out
    assert "failed" in out.partition("Heidelberger-Welch")[2]


def test_missing_results_are_explained(command, stan, monkeypatch):
    monkeypatch.setattr(classic, "_MOST_MPSRF_VARIABLES", 3)
    monkeypatch.setattr(classic, "mpsrf", pytest.fail)
    outcome = command("classic", *stan(), "--format", "json")
    assert outcome.json["mpsrf"] is None
    assert outcome.json["variables"]["mu"]["raftery_lewis"]["total"] == [None] * 4
    assert "Skipped the MPSRF" in outcome.err
    assert "Raftery-Lewis needs 3,746 draws" in outcome.err


def test_streamed_variables_give_the_same(command, stan, monkeypatch):
    arguments = ["classic", *stan(), *SHORT_RUN]
    in_memory = command(*arguments)
    monkeypatch.setattr(_selection, "SLAB_BYTES", 0)
    assert command(*arguments) == in_memory
