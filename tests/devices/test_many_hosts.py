import os
import socket
import subprocess
import sys

from tests.support import ROOT


def launch(*arguments):
    command = [sys.executable, ROOT / "examples/many_hosts.py", *arguments]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | {"JAX_PLATFORMS": "cpu"}
    )


def test_two_processes_reach_the_verdict_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [launch(), launch(address, "2", "0"), launch(address, "2", "1")]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0, 0]
    (_, alone), *shared = (output[output.index("Process") :].split("\n", 1) for output in outputs)
    assert alone.startswith("Converged after")
    assert shared == [[f"Process {rank} holds 4 of 8 chains.", alone] for rank in range(2)]
