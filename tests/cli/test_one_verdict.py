"""The command and `check(read(...))` agree, and judge every draw."""

import re

import h5py
import numpy as np
import pytest

import jaxdiag as jd
from tests.support import ar1

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiag.io.ReadWarning")

SOUND = ar1(0.1, (4, 1000, 4), dtype=np.float64)
CHAIN, TIME = np.indices(SOUND.shape[:2])
FAR_START = SOUND + 40 * 0.95 ** TIME[..., None]


@pytest.mark.parametrize(
    ("columns", "passes"),
    [
        ({}, True),
        ({"divergent": (CHAIN == 2) & (TIME == 500)}, False),
        ({"lp": SOUND[..., -1] + CHAIN}, False),
        ({"values": FAR_START}, False),
        ({"values": np.where(np.arange(4) == 1, np.nan, SOUND)}, True),
        ({"values": np.where((TIME[..., None] == 9) & (np.arange(4) == 1), np.nan, SOUND)}, False),
    ],
    ids=["sound", "divergence", "log density", "warm-up", "always NaN", "once NaN"],
)
@pytest.mark.slow
def test_the_exit_code_is_the_verdict_of_check(command, stan, columns, passes):
    paths = stan(**{"values": SOUND} | columns)
    assert bool(jd.check(jd.read(*paths))) == passes
    assert command("check", *paths).code == 1 - passes
    assert command("check", *paths, "--format", "json").json["converged"] == passes


def test_the_end_of_the_longest_chain_is_judged(command, tmp_path):
    draws, paths = ar1(0, (4, 3000, 2)), [tmp_path / f"{chain}.csv" for chain in range(4)]
    draws[3, 1500:] += 10
    for path, own, length in zip(paths, draws, (1000, 1000, 1000, 3000), strict=True):
        np.savetxt(path, own[:length], delimiter=",", header="a,b", comments="")
    assert command("check", *paths).code == 1
    assert not jd.check(jd.read(*paths))
    assert command("check", *paths, "--no-ragged").code == 0
    assert jd.check(jd.read(*paths, ragged=False))


def emcee_file(folder):
    with h5py.File(folder / "backend.h5", "w") as file:
        file["mcmc/chain"] = FAR_START.swapaxes(0, 1)
        file["mcmc"].attrs["iteration"] = 1000
    return folder / "backend.h5"


def beast_log(folder):
    draws = ar1(0.1, (1, 3000, 2))[0] + 500 * 0.7 ** np.arange(3000)[:, None]
    rows = np.column_stack([1000 * np.arange(3000), draws])
    header = "state\tposterior\tclock.rate"
    np.savetxt(folder / "run.log", rows, ["%d", "%f", "%f"], "\t", header=header, comments="")
    return folder / "run.log"


@pytest.mark.parametrize("write", [emcee_file, beast_log])
def test_a_burn_in_that_is_left_in_fails_and_the_one_that_is_named_passes(command, tmp_path, write):
    code, out, _ = command("check", path := write(tmp_path))
    assert code == 1
    count = re.search(r"--burn-in\s+(\d+)", out)[1]
    assert command("check", path, "--burn-in", count).code == 0
    assert jd.check(jd.read(path, burn_in=int(count)))
    assert not jd.check(jd.read(path))
