"""The command in a process of its own, where it compiles with other settings."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from jaxdiag._cli import cache

COMMAND = [sys.executable, "-m", "jaxdiag"]


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "jaxdiag"


def test_an_empty_filled_or_damaged_cache_gives_what_main_gives(command, stan, draws, cache_folder):
    draws[1, 7, 0] = np.nan
    arguments = ["check", *stan(), "--format", "json"]
    expected = command(*arguments).json["variables"]

    def assert_same():
        process = subprocess.run([*COMMAND, *arguments], capture_output=True)
        assert (process.returncode, process.stderr) == (1, b"")
        for name, row in json.loads(process.stdout)["variables"].items():
            for key, value in expected[name].items():
                assert row[key] == (pytest.approx(value, 1e-10) if type(value) is float else value)

    assert_same()
    # The largest entry stays whole, so that one run meets both kinds.
    *small, _ = sorted(cache_folder.iterdir(), key=lambda entry: entry.stat().st_size)
    assert small
    for entry in small:
        entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert_same()


def test_the_cache_is_private_and_keeps_its_newest_entries(cache_folder, monkeypatch):
    assert cache._prepared_folder() == cache_folder
    for age in range(3):
        (entry := cache_folder / f"jit_{age}-cache").touch()
        os.utime(entry, (100 - age, 100 - age))
    monkeypatch.setattr(cache, "_MOST_ENTRIES", 1)
    cache._prepared_folder()
    assert [entry.name for entry in cache_folder.iterdir()] == ["jit_0-cache"]
    cache_folder.chmod(0o777)
    assert cache._prepared_folder() is None


def test_a_closed_pipe_is_silent_and_no_success(cache_folder):
    cache_folder.write_text("An unusable cache is no obstacle.")
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        process = subprocess.run([*COMMAND, "--help"], stdout=pipe, stderr=subprocess.PIPE)
    assert (process.returncode, process.stderr) == (141, b"")
