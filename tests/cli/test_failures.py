"""Whatever goes wrong gives one line, and never exit code 0 or 1."""

import sys

import numpy as np
import pytest

from jaxdiag._cli import check


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "required: COMMAND"),
        (["chek"], "invalid choice"),
        (["check"], "No file is given"),
        (["check", "absent.csv"], "absent.csv: cannot be read"),
        (["check", "a", "--format", "xml"], "invalid choice"),
        (["check", "a", "--max-rhat", "nan"], "--max-rhat: 'nan' is unusable"),
        (["check", "a", "--min-ess", "-1"], "--min-ess: '-1' is unusable"),
        (["check", "a", "--burn-in", "1.0"], "--burn-in: '1.0' is unusable"),
        (["check", "a", "--burn-in", "200%"], "--burn-in: '200%' is unusable"),
        (["check", "a", "--max-memory", "lots"], "a size like '8GB'"),
        (["check", "a", "--allow"], "unrecognized"),
        (["classic", "a", "--hw-pvalue", "5"], "between 0 and 1"),
        (["classic", "a", "--geweke-first", "0.6"], "overlap"),
        (["plot", "a"], "required: -o"),
    ],
)
def test_bad_arguments(refused, arguments, cause):
    assert cause in refused(*arguments)


@pytest.mark.parametrize("name", ["check", "classic"])
@pytest.mark.parametrize(
    "content",
    [b"", b"\x00\x01\x02\xff" * 99, b"a,b\n1,2\n3\n4,5\n", b"# stan_version_major = 2\nlp__,x\n"],
    ids=["empty", "binary", "short row", "no draws"],
)
def test_unusable_files(refused, tmp_path, name, content):
    (path := tmp_path / "bad.csv").write_bytes(content)
    assert str(path) in refused(name, path)


def test_a_file_of_sampler_columns_alone(refused, tmp_path):
    (path := tmp_path / "bad.csv").write_text("stepsize__,divergent__\n0.1,0\n0.2,0\n")
    assert "only the sampler's columns" in refused("check", path)


def test_the_same_file_twice(refused, stan):
    first, *_ = stan()
    assert "given twice" in refused("check", first, first)


def test_every_pattern_must_match_and_remarks_are_held_back(refused, stan):
    message = refused("check", *stan(), "--burn-in", 5, "--vars", "mu", "thetta")
    assert "No variable matches 'thetta'. Did you mean 'theta'?" in message


def test_messages_name_flags_and_not_python_arguments(refused, stan, tmp_path):
    assert refused("check", *stan(), "--max-memory", "1kB").endswith("with --max-memory.\n")
    np.save(path := tmp_path / "draws.npy", np.zeros((100, 4)))
    assert "Give --chain-axis:" in refused("check", path)


def test_a_missing_extra(refused, stan, monkeypatch):
    monkeypatch.setitem(sys.modules, "bs4", None)
    assert "jaxdiag[io]" in refused("check", *stan())


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (MemoryError(), 2, "Out of memory"),
        (RuntimeError("RESOURCE_EXHAUSTED: 9 GB"), 2, "Out of memory"),
        (OSError(28, "No space left"), 2, "No space left"),
        (KeyError("two\nlines"), 2, "Unexpected KeyError"),
        (KeyboardInterrupt(), 130, "Interrupted"),
        (BrokenPipeError(), 141, ""),
    ],
)
def test_failures_during_the_work(command, stan, monkeypatch, error, code, message):
    def fail(*_):
        raise error

    monkeypatch.setattr(check, "summary_and_verdict", fail)
    outcome = command("check", *stan())
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err
    assert outcome.err.count("\n") == bool(message)


@pytest.mark.parametrize("name", [[], ["check"], ["classic"], ["plot"]])
def test_help_has_examples(command, name):
    code, out, _ = command(*name, "--help")
    assert code == 0
    assert f"examples:\n  jaxdiag {''.join(name)}" in out


def test_version(command):
    assert command("--version").out.startswith("jaxdiag 0.")
