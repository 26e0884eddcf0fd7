import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag import rhat
from jaxdiag.io import read

ROWS = "  2  10.5  0.1  7.5\n  1  11.5  0.2  8.5\n  0  12.5  0.3  9.5\n  3  13.5  0.4  6.5\n"
COBAYA = f"#  weight  minuslogpost  a  b\n{ROWS}"
A = [[0.1, 0.1, 0.2, 0.4, 0.4, 0.4]]


def table(*columns, header=""):
    np.savetxt(file := io.StringIO(), np.column_stack(columns), header=header)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        COBAYA,
        "\ufeff" + COBAYA.replace("\n", "\r\n\r\n"),
        COBAYA.replace("\n  ", "\n").replace("#  ", "# ").replace("  ", ","),
        COBAYA.replace("\n  ", "\n").replace("#  ", "").replace("  ", ";").replace(".", ","),
    ],
)
def test_rows_are_repeated(write, content):
    chains = read(write(content))
    assert (chains.names, list(chains.stats)) == (["a", "b"], ["minuslogpost"])
    assert_array_equal(chains["a"], A)
    assert_array_equal(chains["minuslogpost"], [[10.5, 10.5, 11.5, 13.5, 13.5, 13.5]])
    assert "burn-in" in chains.remarks[-1]


def test_cobayas_own_columns(write):
    header = "# weight minuslogpost a minuslogprior minuslogprior__0 chi2 chi2__sn\n"
    assert read(write(f"{header}2 1.5 0.5 3 3 4 4\n")).names == ["a"]


def test_a_chain_that_sticks_does_not_pass(write):
    paths = []
    for number, a in enumerate(np.random.default_rng(0).normal(size=(2, 1000))):
        counts = np.where((a == a.max()) & (number == 1), 2000, 1)
        paths.append(write(table(counts, a**2 / 2, a, header="weight minuslogpost a"), f"{number}"))
    assert rhat(read(*paths)) > 1.1


@pytest.mark.parametrize(
    ("chain", "names"),
    [
        ("base_1.txt", "base.paramnames"),
        ("base.2.txt", "base.paramnames"),
        ("fit_1.txt", "fit_1.paramnames"),
        ("2024-05-01_1000__3.txt", "2024-05-01_1000_.paramnames"),
    ],
)
def test_names_from_the_file_beside(write, chain, names):
    names = write("a \t \\alpha_{\\rm s}\n\nb*  \\beta # derived\n", names)
    for paths in ([write(ROWS, chain)], [names, write(ROWS, chain)]):
        assert read(*paths).names == ["a", "b"]
        assert_array_equal(read(*paths)["a"], A)


def test_montepython(write):
    update = "# After 1 accepted steps: update proposal with max(R-1) = 2.1 \n"
    rows = f"2  10.5\t1.0e-01\t\n{update}1  11.5\t2.0e-01\t\n3  13.5\t4.0e-01\t\n"
    chains = read(write(rows, "2024-05-01_1000__1.txt"))
    assert_array_equal(chains["x[0]"], A)
    assert "changed in its first 2 draws" in chains.remarks[1]


def test_names_that_do_not_fit(write, refused):
    write("a\n", "base.paramnames")
    assert "has 1 name" in refused(write(ROWS, "base_1.txt"))


def test_counts_without_any_names(write, refused):
    r = np.random.default_rng(0)
    others = r.normal(size=(2, 200))
    assert "put c.paramnames beside" in refused(write(table(r.geometric(0.3, 200), *others), "c_1"))
    assert read(write(table(r.poisson(9, 200), *others))).values.shape == (1, 200, 3)


@pytest.mark.parametrize(
    ("count", "cause"),
    [
        ("1e12", "repeat count of 1e+12 in line 3: reading it needs"),
        ("1e308", "--max-memory"),
        ("-1", "line 3: the repeat count is -1"),
        ("nan", "line 3: the repeat count is nan"),
        ("inf", "line 3: the repeat count is inf"),
    ],
)
def test_unusable_counts(write, refused, count, cause):
    assert cause in refused(write(COBAYA.replace("  1  11.5", f"  {count}  11.5")))


@pytest.mark.parametrize(
    "content",
    [
        ".chain,.iteration,a,.log_weight\n1,1,0.5,-1\n1,2,0.7,-2\n",
        "iteration\ta\tlog_weight\n1\t0.5\t-1\n2\t0.7\t-2\n",
        "Draw,a,Log Weight\n1,0.5,-1\n2,0.7,-2\n",
        "a,importance.weight\n0.5,2.718\n0.7,1\n",
        "lp__,a,.log_weight\n1,0.5,-1\n2,0.7,-2\n",
        "draw,variable,value,.log_weight\n1,a,0.5,-1\n2,a,0.7,-2\n",
        "draw,variable,value\n1,a,0.5\n1,.log_weight,-1\n2,a,0.7\n2,.log_weight,-2\n",
        "draw,variable,value,weight\n1,a,0.5,0.2718\n2,a,0.7,0.1\n",
        "a,post,weight\n0.5,-3,2.718\n0.7,-4,1\n",
        "a,importance_weight,logwt\n0.5,2.718,4\n0.7,1,3\n",
    ],
)
def test_importance_weights(write, content):
    chains = read(write(content))
    assert (chains.names, chains["a"].tolist()) == (["a"], [[0.5, 0.7]])
    assert np.diff(chains.log_weights) == pytest.approx(-1, rel=1e-3)
    assert "for importance weights" in chains.remarks[-1]


def test_weights_that_add_up_to_one(write):
    chains = read(write("a,weights\n" + "".join(f"{row},{row / 4950}\n" for row in range(100))))
    assert chains.names == ["a"]
    np.testing.assert_allclose(np.exp(chains.log_weights), [np.arange(100) / 4950])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,.log_weight\n0.5,-1\n0.7,nan\n", "is nan in draw 1 of chain 0"),
        ("a,importance_weight\n0.5,-1\n0.7,2\n", "is -1 in draw 0 of chain 0"),
        ("a,importance_weight,logwt\n0.5,1,2\n0.7,2,1\n", "weight the draws differently"),
        ("draw,variable,value,weight\n1,a,0.5,0.1\n1,b,0.7,0.3\n", "differs within this draw"),
    ],
)
def test_unusable_weights(write, refused, content, cause):
    assert cause in refused(write(content))


def test_equal_weights_weigh_nothing(write):
    assert read(write("a,.log_weight\n0.5,-1\n0.7,-1\n")).names == ["a"]


def test_a_variable_named_weight(write):
    assert read(write("weight,post\n-0.5,1\n0.7,2\n")).names == ["weight", "post"]
    assert "took 'weight' for a variable" in read(write("weight,b\n70.5,1\n71.5,2\n")).remarks[0]


@pytest.mark.parametrize("kind", ["fractions", "thinned counts", "ranges beside", "numbered file"])
def test_any_weights_without_names_are_refused(write, refused, kind):
    r = np.random.default_rng(0)
    a, b = r.normal(size=(2, 400))
    weights = r.lognormal(size=400) if kind in ("fractions", "ranges beside") else r.poisson(9, 400)
    has_density = kind in ("fractions", "thinned counts")
    second = (a**2 + b**2) / 2 if has_density else r.normal(size=400)
    if kind == "ranges beside":
        write("a N N\n", "run.ranges")
    name = "run_1.txt" if kind == "numbered file" else "run.txt"
    assert "put run.paramnames beside" in refused(write(table(weights, second, a, a + b), name))


def test_a_positive_first_variable_is_no_weight(write):
    draws = np.random.default_rng(0).lognormal(size=(4, 400))
    assert read(write(table(*draws), "chain_1.txt")).values.shape == (1, 400, 4)


def test_weights_in_a_later_column(write):
    r = np.random.default_rng(0)
    a, counts, weights = r.normal(size=200), r.geometric(0.4, 200), r.lognormal(size=200)
    assert_array_equal(read(write(table(a, counts, header="a weight")))["a"], [a.repeat(counts)])
    chains = read(write(table(a, weights / weights.mean(), header="a weight")))
    np.testing.assert_allclose(np.exp(chains.log_weights[0]), weights / weights.mean())
    chains = read(write(table(a, np.log(weights), header="a ln_weight")))
    np.testing.assert_allclose(np.exp(chains.log_weights[0]), weights)
