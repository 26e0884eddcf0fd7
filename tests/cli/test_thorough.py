import numpy as np
import pytest


@pytest.fixture
def drifting(stan, draws):
    values = draws.copy()
    values[:, :8, 1] += np.geomspace(500, 20, 8)
    return stan(values=values)


def test_the_default_fails_what_rhat_and_ess_pass(command, drifting):
    lenient = ["check", *drifting, "--max-rhat", 1.02, "--min-ess", 100]
    assert command(*lenient, "--no-thorough").code == 0
    code, out, _ = command(*lenient)
    assert code == 1
    assert "Warm-up is left in" in out
    findings = command("check", *drifting, "--thorough", "--format", "json").json["findings"]
    assert any("theta[1]" in line for line in findings)


def test_sound_files_pass_every_test(command, stan):
    tests = [
        word for x in ("joint", "geweke", "rhat-infinity", "light-tails") for word in ("--also", x)
    ]
    assert command("check", *stan(), "--thorough", *tests).code == 0


def test_one_test_can_be_added(command, stan, draws):
    values = draws.copy()
    values[..., 0] /= values[..., 1]
    code, out, _ = command("check", *stan(values=values), "--also", "light-tails")
    assert code == 1
    assert "too heavy" in out
