import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag import Chains
from jaxdiag._draws import sampler_columns as columns


def with_stats(stats, max_tree_depth=None):
    stats = {name: np.array([values], float) for name, values in stats.items()}
    return Chains(np.zeros((1, 2, 1)), ["a"], stats, max_tree_depth=max_tree_depth)


@pytest.mark.parametrize(
    "names",
    [
        ("lp__", "divergent__", "treedepth__", "energy__"),
        ("lp", "diverging", "tree_depth", "energy"),
        ("potential_energy", "diverging", "tree_depth", "energy"),
        ("lp", "numerical_error", "tree_depth", "hamiltonian_energy"),
    ],
)
def test_any_samplers_names(names):
    chains = with_stats(dict(zip(names, ([-1, -2], [0, 1], [9, 7], [3, 4]), strict=True)), 8)
    assert columns.sampler_names(["a", *names]) == list(names)
    assert columns.log_density_name(chains.stats) == names[0]
    assert_array_equal(columns.divergences(chains), [[False, True]])
    assert_array_equal(columns.depth_limit_hits(chains), [[True, False]])
    assert_array_equal(columns.energy(chains), [[3, 4]])


def test_unknown_is_not_zero():
    chains = with_stats({"tree_depth": [10, 10]})
    assert columns.divergences(chains) is None
    assert columns.depth_limit_hits(chains) is None


def test_flags_of_compound_steps():
    chains = with_stats({"reached_max_treedepth[0]": [1, 0], "reached_max_treedepth[1]": [0, 1]})
    assert columns.depth_limit_hits(chains).all()


def test_depth_flags_of_arviz_1():
    assert columns.depth_limit_hits(with_stats({"reached_max_tree_depth": [1, 0]})).sum() == 1


def test_nutpies_names():
    chains = with_stats({"logp": [-1, -2], "depth": [9, 7]}, 8)
    assert columns.log_density_name(chains.stats) == "logp"
    assert_array_equal(columns.depth_limit_hits(chains), [[True, False]])
    own = ["logp", "depth", "maxdepth_reached", "index_in_trajectory", "mean_tree_accept"]
    assert columns.sampler_names(["a", *own]) == own


def test_a_model_may_use_nutpies_names():
    assert columns.sampler_names(["logp", "depth", "energy", "step_size", "post"]) == []
