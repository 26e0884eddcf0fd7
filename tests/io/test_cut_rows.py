"""A last row without a line end, which a running sampler may or may not have finished."""

import numpy as np
import pytest

from jaxdiag.io import read

SMALL = 1e-7 * np.random.default_rng(0).lognormal(size=60)


def table(values, style, separator=","):
    return f"a{separator}b\n" + "".join(f"1.5{separator}{style.format(x)}\n" for x in values)


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize("style", ["{:.2e}", "{:g}", "{!r}", "{:.8E}", "{:.12f}", '"{:g}"'])
def test_a_cut_anywhere_in_the_last_number(write, style, separator):
    content = table([*SMALL.tolist(), 1.25e-7], style, separator).rstrip()
    assert read(write(content))["b"][0, -1] == 1.25e-7
    for end in range(content.rindex(separator), len(content)):
        chains = read(write(content[:end]))
        assert chains.values.shape == (1, 60, 2), content[end - 20 : end]
        assert "dropped the last row" in chains.remarks[0]


@pytest.mark.parametrize(
    ("above", "last"),
    [
        (["0.5", "2.75"], "1.25e-0"),
        (["0.5", "2e-05"], "1.25e-1"),
        (["1.50", "2.25"], "1.2"),
        ([f"{-1234.5 - row}" for row in range(20)], "-12"),
        ([f"{1234 + row}" for row in range(20)], "123"),
        (["True", "False"], "Fal"),
        (["0.5", "2.75"], "-in"),
    ],
)
def test_the_rows_above_show_the_cut(write, above, last):
    chains = read(write(table([*above, last], "{}").rstrip()))
    assert chains.values.shape == (1, len(above), 2)


@pytest.mark.parametrize(
    ("above", "last"),
    [
        (["0.5", "2.75"], "3"),
        (["0.5", "2e-5"], "1.25e-7"),
        (["1.500000e-01", "2.250000e+00"], "1.25e-07"),
        ([f"{row}" for row in range(5, 30)], "4"),
        (["0.5", "", "2.5"], ""),
        (["0.5", "2.75"], "NA"),
        (["0.5", "2.75"], "nan"),
        ([f"{x:.6g}" for x in 1e7 * SMALL], "1.23456e+30"),
    ],
)
def test_a_whole_last_row_is_kept(write, above, last):
    chains = read(write(table([*above, last], "{}").rstrip("\n")))
    assert chains.values.shape == (1, len(above) + 1, 2)


@pytest.mark.parametrize("style", ["{:g}", "{!r}", "{:.3f}", "{:.3g}"])
def test_whole_rows_are_seldom_taken_for_cut(write, style):
    draws = np.random.default_rng(1).standard_t(3, size=(100, 100)).tolist()
    kept = [read(write(table(own, style).rstrip())).values.shape[1] == 100 for own in draws]
    assert sum(kept) >= 99


def test_a_table_that_only_looks_like_stans_keeps_its_last_row(write):
    assert read(write("lp__,a\n-1.5,0.25\n-2.5,0.75"))["a"].tolist() == [[0.25, 0.75]]
