import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read

INDEX = "b[1,2] 1 3\ntau.c  4 6\n"
FIRST = "11  0.1\n13  0.2\n15  0.3\n11  1.1\n13  1.2\n15  1.3\n"
SECOND = FIRST.replace("  ", "\t-")


@pytest.mark.parametrize("given", [(0, 1, 2), (1, 2, 0), (0,), (1, 2)])
def test_shared_index_given_or_found(write, given):
    names = ("CODAindex.txt", "CODAchain1.txt", "CODAchain2.txt")
    paths = list(map(write, (INDEX, FIRST, SECOND), names))
    chains = read(*(paths[position] for position in given))
    assert (chains.names, chains.remarks) == (["b[1,2]", "tau.c"], ())
    assert_array_equal(chains["tau.c"], [[1.1, 1.2, 1.3], [-1.1, -1.2, -1.3]])


def test_an_index_for_each_chain(write):
    swapped = write("tau.c\t1\t3\nb[1,2]\t4\t6\n", "2.ind")
    chains = read(swapped, write(INDEX, "1.ind"), write(FIRST, "1.out"), write(SECOND, "2.out"))
    assert_array_equal(chains["tau.c"], [[1.1, 1.2, 1.3], [-0.1, -0.2, -0.3]])


def test_variables_are_aligned_on_iterations(write):
    chain = write("1 0.1\n2 0.2\n3 0.3\n2 1.2\n3 1.3\n4 1.4\n")
    chains = read(write(INDEX, "index"), chain)
    assert_array_equal(chains.values, [[[0.2, 1.2], [0.3, 1.3]]])
    assert "different iterations" in chains.remarks[0]


def test_cut_off_chain(write):
    chains = read(write(INDEX, "index"), write(FIRST[:-6]))
    assert_array_equal(chains["tau.c"], [[1.1, 1.2]])
    assert "cut off" in chains.remarks[0]


@pytest.mark.parametrize(
    ("index", "cause"),
    [
        ("a 1 6\n", "line 4: the iterations of 'a' start again"),
        (INDEX + "c 7 9\n", "expects 'c' from line 7"),
        ("a 1 3\nb 1 3\n", "overlap"),
        ("a 1 3\nb 6 4\n", "line 2: a CODA index needs"),
        ("a 1 1\nb 6 6\n", "no iteration in common"),
    ],
)
def test_wrong_index(write, refused, index, cause):
    assert cause in refused(write(index, "index"), write(FIRST))


def test_half_of_the_files(write, refused):
    assert "index is missing" in refused(write(FIRST))
    assert "Give its chain files" in refused(write(INDEX))


@pytest.mark.parametrize("pattern", ["CODA*", "CODAchain*", "CODAindex.txt"])
def test_pooled_monitors_are_set_aside(write, tmp_path, pattern):
    files = {"index": INDEX, "chain1": FIRST, "chain2": SECOND, "table0": "pD 1.5\n"}
    for name, content in (files | {"index0": "pD 1 6\n", "chain0": FIRST + "1"}).items():
        write(content, f"CODA{name}.txt")
    chains = read(*sorted(tmp_path.glob(pattern)))
    assert_array_equal(chains["tau.c"], [[1.1, 1.2, 1.3], [-1.1, -1.2, -1.3]])
    assert "CODAchain0.txt: set aside" in chains.remarks[0]


def test_chains_numbered_from_zero(write):
    write(FIRST, "CODAchain0.txt"), write(SECOND, "CODAchain1.txt")
    assert len(read(write(INDEX, "CODAindex.txt")).values) == 2


def blocks(write, **values):
    """An index and its chain file, with iterations from 1 for each variable."""
    ends = np.cumsum([0, *map(len, values.values())])
    index = "".join(f"{name} {ends[i] + 1} {ends[i + 1]}\n" for i, name in enumerate(values))
    rows = (f"{row} {x}\n" for own in values.values() for row, x in enumerate(own, start=1))
    return write(index, "CODAindex.txt"), write("".join(rows), "CODAchain1.txt")


def test_a_node_that_is_always_nan_stays(write):
    chains = read(*blocks(write, a=["NA"] * 70, b=np.arange(70) / 8, c=["nan"] * 70))
    assert chains.names == ["a", "b", "c"]
    assert np.isnan(chains.values[0]).all(axis=0).tolist() == [True, False, True]


def test_draws_beyond_the_end_of_another_variable_are_a_fault(write):
    paths = blocks(write, a=np.arange(30) / 8, b=np.arange(10) / 8)
    assert "draws of 'a' after iteration 10 are not judged" in read(*paths).faults[0]
    assert read(*paths, ragged=False).faults == ()
