import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read
from jaxdiag.io._in_memory import as_chains

VALUES = np.random.default_rng(0).normal(size=(2, 12, 2))
INDEX = pd.MultiIndex.from_product([range(2), range(12)], names=["chain", "draw"])
FRAME = pd.DataFrame(VALUES.reshape(-1, 2), INDEX, ["mu", "tau"])


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.unstack("chain"),
        FRAME.unstack("chain").swaplevel(axis=1),
        FRAME.unstack("chain").rename_axis(None),
        FRAME.rename(index={0: "first", 1: "second"}, level="chain").unstack("chain"),
    ],
)
def test_chains_in_a_level_of_the_columns(write, frame):
    for chains in (read(write(frame.to_csv())), as_chains(frame)):
        assert chains.names == ["mu", "tau"]
        assert_array_equal(chains.values, VALUES)


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ([("b", 0), ("b", 1)], ["b[0]", "b[1]"]),
        ([("b", "x", "u"), ("b", "y", "u")], ["b[x,u]", "b[y,u]"]),
        ([("posterior", "mu"), ("posterior", "tau")], ["mu", "tau"]),
        ([("mu", "$\\mu$"), ("tau", "$\\tau$")], ["mu", "tau"]),
    ],
)
def test_levels_are_joined_into_names(write, labels, names):
    chains = read(write(FRAME.set_axis(pd.MultiIndex.from_tuples(labels), axis=1).to_csv()))
    assert chains.names == names
    assert_array_equal(chains.values, VALUES)


def test_units_below_the_names(write):
    chains = read(write("Fit 3\nmass,speed\nkg,m/s\nfloat,float\n1.5,2\n2.5,3\n3.5,4\n"))
    assert chains.names == ["mass", "speed"]
    assert chains["mass"].tolist() == [[1.5, 2.5, 3.5]]
    assert "lines 2 to 4 for its header" in chains.remarks[0]


def test_anesthetics_chains_keep_their_weights(write):
    rows = "0,2,0.5,1\n1,1,1.5,1\n2,1,2.5,2\n3,2,3.5,2\n"
    chains = read(write(f",,a,chain\nlabels,,$a$,\n,weights,,\n{rows}"))
    assert chains.names == ["a"]
    assert chains["a"].tolist() == [[0.5, 0.5, 1.5], [2.5, 3.5, 3.5]]
