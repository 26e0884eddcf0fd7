import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read

ROWS = [(chain, step, name) for chain in (1, 2) for step in (1, 2) for name in ("b[2]", "b[10]")]
LINES = [f"{chain},{step},{name},{value}\n" for value, (chain, step, name) in enumerate(ROWS)]
VALUES = [[[0, 1], [2, 3]], [[4, 5], [6, 7]]]
HEADER = "chain,step,parameter,value\n"


@pytest.mark.parametrize("header", [HEADER, ".chain,.iteration,.variable,.value\n"])
@pytest.mark.parametrize("order", [1, -1])
def test_rows_in_any_order(write, header, order):
    chains = read(write(header + "".join(LINES[::order])))
    assert (chains.names, chains.remarks) == (["b[2]", "b[10]"], ())
    assert_array_equal(chains.values, VALUES)


def test_other_columns_identify_chains(write):
    chains = read(write(HEADER.replace("chain", "repetition") + "".join(LINES)))
    assert_array_equal(chains.values, VALUES)
    assert "'repetition' for a chain, 2 in all" in chains.remarks[0]


def test_without_a_counter_the_rows_give_the_order(write):
    rows = "".join(f"{chain},{name},{value}\n" for value, (chain, _, name) in enumerate(ROWS))
    assert_array_equal(read(write(f"chain,variable,value\n{rows}")).values, VALUES)


def test_sampler_values_as_rows_or_columns(write):
    rows = "1,a,1,0\n1,lp__,-1,0\n2,a,2,1\n2,lp__,-2,1\n"
    chains = read(write(f"draw,parameter,value,divergent__\n{rows}"))
    assert chains.names == ["a"]
    assert_array_equal([chains["lp__"], chains["divergent__"]], [[[-1, -2]], [[0, 1]]])


def test_an_unfinished_last_draw_is_dropped(write):
    chains = read(write(HEADER + "".join(LINES) + "2,3,b[2],9\n"))
    assert_array_equal(chains.values, VALUES)
    assert "dropped a last draw" in chains.remarks[0]


def test_stacked_fits(write, refused):
    message = refused(write(HEADER + "".join(LINES * 2)))
    assert "line 10: the row repeats" in message
    assert "stacked" in message


def test_a_missing_value(write, refused):
    assert "no value for 'b[2]'" in refused(write(HEADER + "".join(LINES[1:])))
