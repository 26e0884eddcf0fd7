import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxdiag._draws.sampler_columns import log_density_name
from jaxdiag.io import read

OWN = ["lnpost", "lnlike", "chain_accept", "pt_chain_accept"]


def rows(temperature=1):
    a = np.random.default_rng(0).normal(size=(200, 2))
    likelihood, prior = -(a**2).sum(axis=1) / 2, -(a[:, 0] ** 2) / 50
    rate = 0.3 + 0.5 / np.arange(1, 201)
    return np.column_stack([a, likelihood / temperature + prior, likelihood, rate, np.ones(200)])


@pytest.fixture
def chain(tmp_path):
    def chain(name, temperature=1):
        np.savetxt(tmp_path / name, rows(temperature), "%.12f", "\t")
        return tmp_path / name

    return chain


@pytest.mark.parametrize("name", ["chain_1.txt", "chain_1.0.txt", "chain_2.txt", "renamed.txt.gz"])
def test_the_last_four_columns_are_the_samplers(write, chain, name):
    write("gw_log10_A\ngw_gamma\n", "pars.txt")
    chains = read(chain(name))
    assert (chains.names, list(chains.stats)) == (["gw_log10_A", "gw_gamma"], OWN)
    assert_allclose(chains.values[0], rows()[:, :2], atol=1e-11)
    assert log_density_name(chains.stats) == "lnpost"


def test_without_names_the_folder_tells(write, chain):
    assert read(chain("chain_1.txt")).values.shape == (1, 200, 6)
    write("DEJump 0.3\n", "jumps.txt")
    assert read(chain("chain_1.txt")).names == ["x[0]", "x[1]"]


@pytest.mark.parametrize(("label", "temperature"), [("2.41", 2.41), ("2", 2), ("hot", 1e80)])
def test_hot_chains_are_refused(write, chain, refused, label, temperature):
    write("a\nb\n", "pars.txt")
    assert f"at the temperature {label}," in refused(chain(f"chain_{label}.txt", temperature))


def test_names_that_do_not_fit(write, chain, refused):
    write("a\nb\nc\n", "pars.txt")
    assert "has 3 names" in refused(chain("chain_1.txt"))


@pytest.mark.parametrize("names", [["a", "b"], ["a", "b", *OWN]])
def test_a_core_of_la_forge(tmp_path, refused, names):
    with h5py.File(path := tmp_path / "run.core", "w") as file:
        file["params"], file["chain"], file["metadata/burn"] = names, rows(), 50
    chains = read(path)
    assert (chains.names, list(chains.stats)) == (["a", "b"], OWN)
    assert_array_equal(chains.values[0], rows()[50:, :2])
    assert "50 draws that it marks as burn-in" in chains.remarks[0]
    with h5py.File(path, "a") as file:
        file["metadata/burn"][()] = 200
    assert "no draws after its burn-in" in refused(path)
