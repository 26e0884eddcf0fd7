import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read


def stan_csv(values=(1, 2, 3), *, before="", after="# \n#  Elapsed Time: 1\n", **settings):
    settings = {"stan_version_major": 2, "model": "m", "method": "sample (Default)"} | settings
    comments = "".join(f"#   {key} = {value}\n" for key, value in settings.items())
    rows = "".join(f"-{value}.5,{value},{value}\n" for value in values)
    return f"{comments}lp__,treedepth__,theta\n{before}{rows}{after}"


def test_chains_stats_and_settings(write):
    metric = "# Adaptation terminated\n# 1, 2, 3\n"
    first = write(stan_csv(before=metric, max_depth="8 (Default)", file=""), "1.csv")
    chains = read(first, write(stan_csv((4, 5, 6)), "2.csv"))
    assert (chains.names, list(chains.stats)) == (["theta"], ["lp__", "treedepth__"])
    assert (chains.max_tree_depth, chains.remarks) == (8, ())
    assert_array_equal(chains["theta"], [[1, 2, 3], [4, 5, 6]])
    assert_array_equal(chains["lp__"][1], [-4.5, -5.5, -6.5])


def test_names(write):
    header = "lp__,b.1.2,a.1:2.3,t:1,z.real,z.2.imag,x1"
    chains = read(write(f"{header}\n1,2,3,4,5,6,7\n"))
    assert chains.names == ["b[1,2]", "a[1].2[3]", "t.1", "z.real", "z[2].imag", "x1"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"save_warmup": "true", "before": "0,0,0\n# Adaptation terminated\n"}, [1, 2, 3]),
        ({"save_warmup": 1, "num_warmup": 3, "thin": 2}, [3]),
        ({"save_warmup": "false", "num_warmup": 2}, [1, 2, 3]),
        ({"save_warmup": 1, "num_warmup": 2, "algorithm": "fixed_param"}, [1, 2, 3]),
    ],
)
def test_warmup(write, options, expected):
    assert_array_equal(read(write(stan_csv(**options)))["theta"], [expected])


def test_rstan(write):
    settings = "# iter=3\n# warmup=1\n# save_warmup=1\n# thin=1\n# max_treedepth=12\n"
    chains = read(write(f"{settings}lp__,a.1\n0,1\n0,2\n0,3\n"))
    assert_array_equal(chains["a[1]"], [[2, 3]])
    assert (chains.max_tree_depth, chains.remarks) == (12, ())


def test_a_row_without_its_newline_is_cut_off(write):
    chains = read(write(stan_csv(after="-4.5,4,0.1", num_samples=10)))
    assert_array_equal(chains["theta"], [[1, 2, 3]])
    assert "dropped the last row" in chains.remarks[0]
    assert "promise 10" in chains.remarks[1]


def test_no_draws(write, refused):
    empty = write(stan_csv((), num_samples=0), "empty.csv")
    assert read(empty).values.shape == (1, 0, 1)
    assert "empty.csv: it has a chain with no draws" in refused(write(stan_csv()), empty)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (stan_csv(method="optimize"), "'optimize', not a Markov chain"),
        (stan_csv(method="variational"), "'variational', not a Markov chain"),
        ("lp_approx__,lp__,a\n1,2,3\n", "'pathfinder', not a Markov chain"),
        (stan_csv(after="1,2\n# Elapsed Time\n"), "line 8: the row has 2 fields"),
        (stan_csv(before="# Adaptation terminated\n") * 2, "header comes again"),
        (stan_csv(before="# Adaptation terminated\n1,1,1\n" * 2), "several runs"),
    ],
)
def test_unusable(write, refused, content, cause):
    assert cause in refused(write(content))


def test_different_models(write, refused):
    other = write(stan_csv((4, 5, 6), model="other"), "other.csv")
    assert "its model is 'other'" in refused(write(stan_csv()), other)


def test_generated_quantities(write):
    chains = read(write("# stan_version_major = 2\n# method = generate_quantities\ny.1\n3\n4\n"))
    assert_array_equal(chains["y[1]"], [[3, 4]])
    assert "check the fit's own files too" in chains.remarks[0]
