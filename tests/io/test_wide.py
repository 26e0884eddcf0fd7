import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read


@pytest.mark.parametrize(
    "content",
    [
        '"",".chain",".iteration",".draw","a"\n"1",1,1,1,1\n"2",1,2,2,2\n"3",2,1,3,3\n"4",2,2,4,4\n',
        '"chain" "a"\n"1" 1 1\n"2" 1 2\n"3" 2 3\n"4" 2 4\n',
        ",chain,draw,a\n0,0,0,1\n1,0,1,2\n2,1,0,3\n3,1,1,4\n",
        "iteration,chain,a\n1,run 10,3\n1,run 9,1\n2,run 10,4\n2,run 9,2\n",
        "chain,chain_idx,warmup,a\n1,1,1,9\n1,1,0,1\n1,2,0,2\n2,1,1,9\n2,1,0,3\n2,2,0,4\n",
        "a,chain\n1,1\n3,2\n2,1\n4,2\n",
    ],
)
def test_bookkeeping_columns_are_not_variables(write, content):
    chains = read(write(content))
    assert (chains.names, chains.stats, chains.remarks) == (["a"], {}, ())
    assert_array_equal(chains["a"], [[1, 2], [3, 4]])


def test_variables_with_the_names_of_other_columns(write):
    chains = read(write("step,energy,η,state\n0.5,1,2,1\n0.25,3,4,1\n"))
    assert chains.names == ["step", "energy", "η", "state"]
    assert "one chain" in chains.remarks[0]


def test_sampler_and_text_columns(write):
    chains = read(write("a,lp,n_steps,numerical_error,fit\n1,-2,3,false,x\n2,-3,7,true,x\n"))
    assert (chains.names, list(chains.stats)) == (["a"], ["lp", "n_steps", "numerical_error"])
    assert_array_equal(chains["numerical_error"], [[0, 1]])
    assert "set aside the text in 'fit'" in chains.remarks[0]


@pytest.mark.parametrize(
    ("content", "names"),
    [("0.5,1\n1.5,2\n", ["x[0]", "x[1]"]), (",0,1\n0,0.5,1\n1,1.5,2\n", ["0", "1"])],
)
def test_without_names(write, content, names):
    chains = read(write(content))
    assert chains.names == names
    assert_array_equal(chains.values, [[[0.5, 1], [1.5, 2]]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            "chain,draw,a\n1,1,5\n1,2,6\n1,1,7\n",
            "line 4: the row repeats the 'chain', 'draw' of line 2",
        ),
        (",a\n0,5\n1,6\n0,7\n1,8\n", "stacked"),
        ("chain,a\n1,5\n,6\n2,7\n", "line 3: the row has no 'chain'"),
        ("name,mean,R_hat\na,0.5,1.01\nb,0.7,1.02\n", "summary"),
        ("warmup,a\n1,0.5\n", "no draws after warm-up"),
    ],
)
def test_unusable(write, refused, content, cause):
    assert cause in refused(write(content))


@pytest.mark.parametrize(("column", "labels"), [("chain", "111222111222"), ("fit", "AAABBB")])
def test_chains_in_several_blocks_get_a_remark(write, column, labels):
    rows = "".join(f"{label},{row}\n" for row, label in enumerate(labels))
    assert "several blocks" in read(write(f"{column},a\n{rows}")).remarks[-1]


@pytest.mark.parametrize(
    "start", ["# <beast/>\nSample", "# BEAST v1\nstate", "[ID: 123]\nGen", "Iteration"]
)
@pytest.mark.parametrize("separator", "\t;")
def test_trace_logs(write, start, separator):
    log = (
        f"{start}\tposterior\tclock rate\tfreq.1\tlp\ttree\t\n"
        "1\t-9\t1\t2\t3\t(a,b)\t\n100\t-8\t4\t5\t6\t(b,a)\t\n"
    )
    chains = read(write(log.replace("\t", separator)))
    assert (chains.names, chains.stats) == (["posterior", "clock rate", "freq.1", "lp"], {})
    assert_array_equal(chains.values, [[[-9, 1, 2, 3], [-8, 4, 5, 6]]])
    assert "still hold their burn-in" in chains.remarks[-1]


def test_merged_revbayes_runs_of_unequal_length(write):
    log = "Iteration\tReplicate_ID\tPosterior\n0\t0\t1\n0\t1\t3\n10\t0\t2\n10\t1\t4\n20\t0\t9"
    chains = read(write(log))
    assert_array_equal(chains["Posterior"], [[1, 2, 9], [3, 4, np.nan]])
    assert "unequal lengths" in chains.remarks[0]


@pytest.mark.parametrize("changes", ["0 3_5 0", "0 3 5 7 0"])
@pytest.mark.parametrize("num_rows", [1, 2, 70])
def test_blanks_within_a_column_of_text(write, changes, num_rows):
    rows = "".join(f"{row}\t1.5\t{changes}\n" for row in range(num_rows))
    chains = read(write(f"Sample\tposterior\tchanges\n{rows}"))
    assert (chains.names, chains.values.shape) == (["posterior"], (1, num_rows, 1))
    assert "set aside the text in 'changes'" in chains.remarks[0]


def test_a_discrete_variable_named_like_a_counter(write):
    assert read(write("chain,draw,step,a\n1,1,40,0.5\n1,2,38,0.7\n")).names == ["step", "a"]


def test_divergences_in_a_table_laid_out_as_a_trace_log(write):
    chains = read(write("iteration\ta\tdivergent__\n1\t0.5\t0\n2\t0.7\t1\n"))
    assert (chains.names, list(chains.stats)) == (["a"], ["divergent__"])


def test_numbers_that_must_not_be_set_aside_as_text(write, refused):
    assert_array_equal(read(write("a,b\n1,0.5D+01\n2,0.25D+01\n"))["b"], [[5, 2.5]])
    for wrapped in ("tensor(0.5)", "np.float64(0.5)", '"Array(0.5, dtype=float32)"'):
        assert "is not a number" in refused(write("a,b\n" + f"1,{wrapped}\n" * 3))


@pytest.mark.parametrize("missing", ["NaN", "NA"])
def test_a_column_of_a_log_that_is_always_nan_stays(write, missing):
    rows = "".join(f"{10 * row}\t{-row}.5\t{missing}\n" for row in range(20))
    chains = read(write(f"state\tposterior\trate\n{rows}"))
    assert (chains.names, chains.values.shape) == (["posterior", "rate"], (1, 20, 2))
    assert np.isnan(chains["rate"]).all()
