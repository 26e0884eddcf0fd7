"""What others published for their own files, which lie outside the repository."""

import csv
import re

import pytest

from tests.support import SHARED

STAN = SHARED / "files/stan_csv"
pytestmark = pytest.mark.skipif(not STAN.is_dir(), reason="the published files are absent")


@pytest.fixture
def check(command):
    return lambda case: command("check", *sorted(STAN.glob(f"{case}/*.csv")), "--format", "json")


def test_blocker(check):
    variables = check("blocker").json["variables"]
    with (STAN / "blocker/expected/reference_posterior.csv").open() as file:
        rows = list(csv.DictReader(file))
    fields = {name: name for name in ("ess_bulk", "ess_tail", "mcse_mean", "mcse_sd")}
    assert len(rows) >= 48
    for row in rows:
        for ours, theirs in (fields | {"rhat": "rhat_rank"}).items():
            assert variables[re.sub(r"\.(\d+)", r"[\1]", row[""])][ours] == pytest.approx(
                float(row[theirs]), rel=1e-6
            )


def test_bernoulli(check):
    outcome = check("bernoulli")
    assert outcome.code == 0
    # Stan's MCSE of the sd takes the ESS of |d|, and posterior's that of d^2, which blocker tests.
    published = {
        "mean": (0.251297410482, -7.2867579275, 1e-10),
        "sd": (0.121546686658, 0.738616062616, 1e-10),
        "rhat": (1.006789, 1.00073, 1e-5),
        "ess_bulk": (1407.5124, 1512.7684, 1e-4),
        "ess_tail": (1291.7131, 1591.9707, 1e-4),
        "mcse_mean": (0.00323, 0.02016, 1e-4),
    }
    for field, (*values, tolerance) in published.items():
        found = [outcome.json["variables"][name][field] for name in ("theta", "lp__")]
        assert found == pytest.approx(values, abs=tolerance)


def test_divergences(check):
    outcome = check("divergences")
    assert (outcome.code, outcome.json["divergences"], outcome.json["tree_depth_hits"]) == (1, 7, 0)
    assert outcome.json["ebfmi"] == pytest.approx([0.26094], abs=5e-6)
    assert "One chain" in outcome.err


def test_depth_hits(check):
    result = check("max_treedepth").json
    assert (result["tree_depth_hits"], result["divergences"]) == (424, 0)


def test_not_mixing(check):
    outcome = check("not_mixing")
    high = {name for name, row in outcome.json["variables"].items() if row["rhat"] > 1.01}
    assert (outcome.code, high) == (1, {"mu[1]", "mu[2]", "sigma[1]", "theta"})


@pytest.mark.parametrize(
    "case", ["no_draws", "tuple_header", "not_mcmc_optimize", "bad_short_row", "bad_model_mismatch"]
)
def test_refusals(refused, case):
    assert case in refused("check", *sorted(STAN.glob(f"{case}/*.csv")))
