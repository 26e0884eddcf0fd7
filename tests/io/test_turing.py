import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag._draws.sampler_columns import num_divergent
from jaxdiag.io import read

DRAWS = np.random.default_rng(0).normal(size=(3, 2, 40))


@pytest.mark.parametrize("root", ["", "fit/"])
def test_sections_are_variables_and_stats(tmp_path, root):
    with h5py.File(path := tmp_path / "chains.h5", "w") as file:
        file[f"{root}parameters/a/b"], file[f"{root}parameters/θ[1]"] = DRAWS[:2]
        file[f"{root}internals/lp"] = DRAWS[2]
        file[f"{root}internals/numerical_error"] = 1.0 * (np.arange(80).reshape(2, 40) < 3)
    chains = read(path)
    assert sorted(chains.names) == ["a/b", "θ[1]"]
    assert_array_equal([chains["a/b"], chains["θ[1]"], chains["lp"]], DRAWS)
    assert num_divergent(chains).tolist() == [3, 0]


def test_draws_that_come_first_need_the_option(tmp_path, refused):
    with h5py.File(path := tmp_path / "chains.h5", "w") as file:
        file["parameters/a"] = DRAWS[0].T
    assert "chain_axis=" in refused(path)
    assert_array_equal(read(path, chain_axis=1)["a"], DRAWS[0])


def test_other_files_are_named_for_what_they_are(tmp_path, write, refused):
    with h5py.File(path := tmp_path / "other.h5", "w") as file:
        file["results/samples"] = DRAWS
    assert "not laid out as ArviZ, emcee, Turing" in refused(path)
    assert "Julia's objects" in refused(write(b"HDF5-based Julia Data Format, version 0.1.1\0"))
