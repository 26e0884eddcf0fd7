import csv
import io

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._cli import formats
from jaxdiag._draws import selection as _selection
from jaxdiag._draws import slabs
from tests.support import compilations, on_route

NAMES = ["mu", "theta[1]", "theta[2]", "lp__"]


def test_converged_draws_exit_0_with_a_table_and_no_remarks(command, stan):
    code, out, err = command("check", *stan())
    assert (code, err) == (0, "")
    assert [line.split()[0] for line in out.splitlines()[2:6]] == NAMES
    assert "Converged: 4 chains x 400 draws x 4 variables" in out
    assert "0 divergences, 0 tree-depth hits" in out
    assert not jax.config.jax_enable_x64


def test_json_holds_the_summary_in_float64(command, stan, draws):
    result = command("check", *stan(), "--format", "json").json
    assert (result["converged"], result["chains"], result["draws"]) == (True, 4, 400)
    assert list(result["variables"]) == NAMES
    with jax.enable_x64(True):
        expected = jd.summary(draws)
    for field in ("mean", "sd", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "rhat"):
        found = [row[field] for row in result["variables"].values()]
        np.testing.assert_allclose(found, getattr(expected, field), rtol=1e-12)
    assert result["variables"]["mu"]["5%"] == pytest.approx(np.quantile(draws[..., 0], 0.05), 1e-12)


@pytest.mark.parametrize("style", ["table", "csv", "json"])
def test_a_stray_chain_exits_1_in_every_format(command, stan, draws, style):
    draws[0, :, 1] += 1
    code, out, _ = command("check", *stan(), "--format", style)
    assert code == 1
    assert [("theta[1]" in line) for line in out.splitlines() if "FAILED" in line] == [True]


def test_the_log_density_is_judged(command, stan, draws):
    draws[0, :, -1] += 1
    outcome = command("check", *stan(), "--format", "json")
    assert (outcome.code, outcome.json["converged"]) == (1, False)
    assert outcome.json["variables"]["lp__"]["status"] == "FAILED"


def test_thresholds(command, stan, draws):
    draws[0, :, 1] += 0.5
    files = stan()
    lenient = ["check", *files, "--max-rhat", 1.2, "--min-ess", 10]
    assert (command(*lenient).code, command(*lenient, "--no-thorough").code) == (1, 0)
    code, out, _ = command("check", *files, "--min-ess", 5000)
    assert code == 1
    assert "rhat <= 1.01: MISSED by 1 of 4" in out
    assert "ess_bulk >= 5000: MISSED by 4" in out
    assert "ess_tail >= 5000: MISSED by 4" in out


def test_divergences_fail_unless_allowed(command, stan):
    files = stan(divergent=np.arange(400) == 7)
    code, out, _ = command("check", *files)
    assert code == 1
    assert "Not converged" in out
    assert "4 divergences in 1,600 steps" in out
    for flags, code in ([], 1), (["--allow-divergences"], 0):
        outcome = command("check", *files, "--format", "json", *flags)
        assert (outcome.code, outcome.json["converged"]) == (code, code == 0)
        assert outcome.json["divergences"] == 4
        assert "4 divergences" in outcome.json["warnings"][0]


def test_allowing_divergences_does_not_excuse_poor_mixing(command, stan, draws):
    draws[0, :, 0] += 1
    assert command("check", *stan(divergent=1), "--allow-divergences").code == 1


def test_depth_hits_and_low_ebfmi_only_warn(command, stan):
    files = stan(treedepth=np.repeat([7, 8, 9, 3], 100), energy=np.arange(400))
    code, out, _ = command("check", *files)
    assert code == 0
    assert "800 of 1,600 steps reached the tree depth limit of 8" in out
    assert "E-BFMI is under 0.3" in out


def test_ebfmi_is_that_of_the_library(command, stan):
    energy = 1e9 + np.random.default_rng(0).integers(-9, 10, 400).cumsum()
    found = command("check", *stan(energy=energy), "--format=json").json["ebfmi"]
    assert found == pytest.approx([float(jd.ebfmi(energy))] * 4, rel=1e-6)


def test_what_the_file_does_not_tell_is_null(command, tmp_path, draws):
    np.save(tmp_path / "draws.npy", draws)
    result = command("check", tmp_path / "draws.npy", "--format", "json").json
    assert [result[key] for key in ("divergences", "tree_depth_hits", "ebfmi")] == [None] * 3


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_draw_fails_and_is_null(command, stan, draws, bad):
    draws[2, 5, 0], draws[..., 1] = bad, 3.0
    outcome = command("check", *stan(), "--format", "json")
    broken, constant, *_ = outcome.json["variables"].values()
    assert outcome.code == 1
    assert (broken["status"], broken["mean"], broken["rhat"]) == ("NON_FINITE", None, None)
    assert (constant["status"], constant["mean"], constant["rhat"]) == ("CONSTANT", 3.0, None)


def test_draws_that_never_move_are_not_converged(command, tmp_path, draws):
    draws[:] = 1
    np.save(path := tmp_path / "draws.npy", draws)
    assert command("check", path).code == 1


def test_names_stay_text_and_numbers_stay_numbers(command, stan, draws):
    draws[..., 0] = 1e-30 * (draws[..., 0] - 5)
    files = stan(names=["=1+1", "<script>$x", "[red]\x1b[2J"])
    _, out, err = command("check", *files, "--format", "csv")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert [row["variable"] for row in rows] == ["'=1+1", "<script>$x", r"[red]\x1b[2J", "lp__"]
    assert float(rows[0]["mean"]) == pytest.approx(draws[..., 0].mean(), rel=1e-12, abs=0)
    assert err.startswith("Converged")
    assert r"[red]\x1b[2J" in command("check", *files).out
    assert "=1+1" in command("check", *files, "--format", "json").json["variables"]


def test_long_results_come_in_pieces_and_tables_keep_the_worst(command, stan, draws, monkeypatch):
    draws[0, :, 2] += 1
    files = stan()
    whole = command("check", *files, "--format", "csv").out
    for name, value in {"_ROWS_PER_PIECE": 3, "_MOST_ROWS": 3, "_WORST_ROWS": 1}.items():
        monkeypatch.setattr(formats, name, value)
    assert command("check", *files, "--format", "csv").out == whole
    row, note = command("check", *files).out.splitlines()[2:4]
    assert row.startswith("theta[2]")
    assert row.endswith("FAILED")
    assert note.startswith("The worst 1 of 4 rows")


@pytest.mark.parametrize("burn_in", ["100", "0.2", "20%"])
def test_burn_in(command, stan, draws, burn_in):
    files = stan(values=np.hstack([draws[:, :100] + 9, draws]), divergent=np.arange(500) < 100)
    outcome = command("check", *files, "--burn-in", burn_in, "--format", "json")
    assert (outcome.code, outcome.json["draws"]) == (0, 400)
    assert outcome.err == f"jaxdiag: {outcome.json['remarks'][0]}\n"
    assert "first 100 of 500" in outcome.err


def test_vars_before_or_after_the_files(command, stan, draws):
    names = ["junk", "mu", "theta.1", "theta.2"]
    files = stan(names, np.dstack([np.cumsum(draws[..., 0], axis=1), draws]))
    for arguments in (
        [*files, "--vars", "mu", "theta", "--vars", "lp*"],
        ["--vars", "m?,theta[*],lp__", *files],
    ):
        outcome = command("check", "--format", "json", *arguments)
        assert (outcome.code, list(outcome.json["variables"])) == (0, NAMES)


def test_chain_axis(command, tmp_path, draws):
    np.save(path := tmp_path / "draws.npy", draws.swapaxes(0, 1))
    result = command("check", path, "--chain-axis", 1, "--format", "json").json
    assert (result["chains"], result["draws"]) == (4, 400)


def test_a_large_npy_streams_without_a_copy(command, tmp_path, draws, monkeypatch):
    wide = np.random.default_rng(0).standard_normal((4, 450, 300))
    np.save(path := tmp_path / "draws.npy", wide)
    monkeypatch.setattr(_selection, "SLAB_BYTES", draws.nbytes)
    monkeypatch.setattr(slabs, "SLAB_BYTES", 40 * 1600 * 8)
    gather, widths = _selection._gather, []
    monkeypatch.setattr(
        _selection, "_gather", lambda *given: widths.append(len(given[-1])) or gather(*given)
    )
    outcome = command(
        "check",
        path,
        "--burn-in",
        50,
        "--vars",
        "x[1??]",
        "x[2]",
        "x[5]",
        "--format=json",
        "--progress",
    )
    means = [row["mean"] for row in outcome.json["variables"].values()]
    np.testing.assert_allclose(
        means, wide[:, 50:, [2, 5, *range(100, 200)]].mean((0, 1)), rtol=1e-9
    )
    assert (widths[:3], max(widths)) == ([40, 40, 22], 40)
    assert "102 of 102 variables" in outcome.err


def test_no_command_compiles_for_ordinary_files(command, stan, tmp_path):
    with compilations() as compiled:
        for arguments in (["check"], ["classic"], ["plot", "-o", tmp_path / "overview.png"]):
            assert command(*arguments, *stan(), "--progress").code == 0
    assert compiled == []


@pytest.mark.slowest
def test_the_compiled_route_gives_the_same(command, stan, draws):
    draws[1, 7, 0] = np.nan
    arguments = ["check", *stan(), "--format", "json"]
    expected = command(*arguments).json["variables"]
    with on_route("jax"):
        for name, row in command(*arguments).json["variables"].items():
            for key, value in expected[name].items():
                assert row[key] == (pytest.approx(value, 1e-10) if type(value) is float else value)
