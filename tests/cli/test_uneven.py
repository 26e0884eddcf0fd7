import numpy as np
import pytest

import jaxdiag as jd

LENGTHS = [400, 300, 351, 400]


@pytest.fixture
def ragged(stan):
    paths = stan()
    for path, length in zip(paths, LENGTHS, strict=True):
        path.write_text("".join(path.read_text().splitlines(keepends=True)[: 3 + length]))
    return paths


def test_ragged_keeps_every_draw(command, ragged, draws):
    result = command("check", *ragged, "--ragged", "--format", "json").json
    assert result["chain_lengths"] == LENGTHS
    expected = float(jd.ess_bulk(draws[..., 0], num_draws=LENGTHS))
    assert result["variables"]["mu"]["ess_bulk"] == pytest.approx(expected, rel=1e-6)
    assert np.isfinite(result["variables"]["lp__"]["rhat"])


def test_chains_are_cut_only_on_request(command, ragged):
    assert "4 chains x 300 to 400 draws" in command("check", *ragged).out
    _, out, err = command("check", *ragged, "--no-ragged")
    assert "4 chains x 300 draws" in out
    assert "the rest is not judged" in err


def test_a_share_of_burn_in_is_one_of_each_chain(ragged, draws):
    with pytest.warns(jd.io.ReadWarning, match="first 150 to 200 of 300 to 400 draws"):
        chains = jd.read(*ragged, ragged=True, burn_in=0.5)
    assert chains.num_draws.tolist() == [200, 150, 176, 200]
    np.testing.assert_array_equal(chains["mu"][2, :176], draws[2, 175:351, 0])
    assert np.isnan(chains["mu"][2, 176:]).all()


@pytest.mark.parametrize(("spread", "code"), [(0.3, 0), (5, 1)])
def test_weights_of_a_file_are_used(command, stan, draws, spread, code):
    logs = spread * np.random.default_rng(3).standard_normal(draws.shape[:2])
    outcome = command("check", *stan(log_weight=logs), "--min-ess", 0, "--format", "json")
    mean = np.average(draws[..., 0], weights=np.exp(logs))
    assert outcome.json["variables"]["mu"]["mean"] == pytest.approx(mean)
    assert (outcome.code, outcome.json["khat"] > 0.7) == (code, code)


def test_the_classical_tests_say_that_they_ignore_weights(command, stan, draws):
    assert "know no weights" in command("classic", *stan(log_weight=draws[..., 0])).err
