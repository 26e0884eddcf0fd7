"""The command in a process of its own."""

import os
import subprocess
import sys

import numpy as np
import pytest

COMMAND = [sys.executable, "-m", "jaxdiag"]


@pytest.mark.slow
def test_it_gives_what_main_gives_and_leaves_no_files(command, stan, draws, tmp_path):
    draws[1, 7, 0] = np.nan
    arguments = ["check", *stan(), "--format", "json"]
    (home := tmp_path / "home").mkdir()
    environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    process = subprocess.run(
        [*COMMAND, *arguments], capture_output=True, text=True, env=environment
    )
    assert (process.returncode, process.stdout, process.stderr) == (1, command(*arguments).out, "")
    assert list(home.iterdir()) == []


@pytest.mark.slow
def test_a_closed_pipe_is_silent_and_no_success():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        process = subprocess.run([*COMMAND, "--help"], stdout=pipe, stderr=subprocess.PIPE)
    assert (process.returncode, process.stderr) == (141, b"")
