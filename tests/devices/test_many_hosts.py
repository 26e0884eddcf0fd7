import os
import socket
import subprocess
import sys

import pytest

from tests.support import ROOT


def launch(checkpoint, *arguments):
    command = [sys.executable, ROOT / "examples/many_hosts.py", *arguments]
    settings = {"JAX_PLATFORMS": "cpu", "CHECKPOINT": str(checkpoint)}
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | settings)


def on_two_hosts(*checkpoints):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [launch(path, address, "2", str(rank)) for rank, path in enumerate(checkpoints)]


def reports(processes):
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [output[output.index("Process") :].split("\n", 1) for output in outputs]


@pytest.mark.slowest
def test_two_processes_reach_the_verdict_of_one_and_need_no_shared_disk(tmp_path):
    paths = tmp_path / "first.npz", tmp_path / "missing/second.npz"
    (_, alone), *shared = reports([launch(tmp_path / "alone.npz"), *on_two_hosts(*paths)])
    assert alone.startswith("Converged after")
    assert shared == [[f"Process {rank} holds 4 of 8 chains.", alone] for rank in range(2)]
    assert reports(on_two_hosts(*paths)) == shared
    assert sorted(os.listdir(tmp_path)) == ["alone.npz", "first.npz"]


@pytest.mark.slowest
def test_two_processes_share_the_chains_of_a_lockstep_run(tmp_path, monkeypatch):
    monkeypatch.setenv("LOCKSTEP", "1")
    first, second = reports(on_two_hosts(tmp_path / "run.npz", tmp_path / "unused.npz"))
    assert (first[0], second[0]) == tuple(f"Process {k} holds 128 of 256 chains." for k in range(2))
    assert first[1] == second[1]
    assert first[1].startswith("Converged after")
    assert "lockstep" in first[1]
