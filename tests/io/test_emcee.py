import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read

STEPS = np.arange(60.0).reshape(5, 4, 3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "backend.h5"


def add_run(path, name="mcmc", iteration=5, **chain):
    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        group.attrs["iteration"] = iteration
        group.create_dataset("chain", **(chain or {"data": STEPS}))
        if not chain:
            group["log_prob"] = group["blobs"] = -STEPS[:, :, 0]


def test_an_interrupted_run_under_another_name(path):
    add_run(path, "mine", iteration=3)
    chains = read(path)
    assert (chains.names, list(chains.stats)) == (["x[0]", "x[1]", "x[2]"], ["log_prob"])
    assert_array_equal(chains.values, STEPS[:3].swapaxes(0, 1))
    assert_array_equal(chains["log_prob"], -chains["x[0]"])
    assert "walkers as chains" in chains.remarks[0]
    assert "burn-in" in chains.remarks[1]


def test_several_runs_need_the_option(path, refused):
    add_run(path)
    add_run(path, "second", iteration=2)
    assert "'mcmc', 'second' with group=" in refused(path)
    assert "no group 'third'" in refused(path, group="third")
    assert read(path, group="second").values.shape == (4, 2, 3)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        ({"iteration": 0}, "no draws"),
        ({"iteration": 6}, "does not fit"),
        ({"iteration": 10**9, "shape": (10**9, 99, 99), "dtype": "f8", "chunks": True}, "limit"),
        ({"shape": (5, 4, 3), "dtype": "f8", "external": "elsewhere.bin"}, "external storage"),
    ],
)
def test_unusable(path, refused, run, cause):
    add_run(path, **run)
    assert cause in refused(path)


def test_links_are_not_followed(path, tmp_path, refused):
    add_run(tmp_path / "other.h5")
    with h5py.File(path, "w") as file:
        file["mcmc"] = h5py.ExternalLink(tmp_path / "other.h5", "mcmc")
    assert "is a link" in refused(path)


def test_damaged_file(path, write, refused):
    add_run(path)
    assert "damaged" in refused(write(path.read_bytes()[:1000]))


def test_runs_in_nested_groups(path, refused):
    add_run(path, "fit/samples")
    assert read(path).values.shape == (4, 5, 3)
    add_run(path, "fit/more/samples", iteration=2)
    assert "'fit/more/samples', 'fit/samples' with group=" in refused(path)
    assert read(path, group="/fit/more/samples").values.shape == (4, 2, 3)
