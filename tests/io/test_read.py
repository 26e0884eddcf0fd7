import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag import rhat
from jaxdiag._draws.sampler_columns import num_divergent
from jaxdiag.io import ReadWarning, read
from jaxdiag.io._combine import combine
from jaxdiag.io._reading import Reading


def table(start, length=100):
    return "chain,a,b\n" + "".join(f"1,{row},{-row}\n" for row in range(start, start + length))


@pytest.mark.parametrize(("burn_in", "first"), [(0.29, 29), (10, 10), (10.0, 10), (1, 1), (0, 0)])
def test_burn_in_is_a_share_or_a_count(write, burn_in, first):
    chains = read(write(table(0)), burn_in=burn_in)
    assert_array_equal(chains["a"], [range(first, 100)])
    assert (f"first {first} of 100" in "".join(chains.remarks)) == (first > 0)
    assert_array_equal(chains.num_discarded, [first] if first else None)


@pytest.mark.parametrize(
    "option",
    [
        *({"burn_in": value} for value in (-1, 1.0, 2.5, np.nan, np.inf, True, "10")),
        {"max_memory": "plenty"},
        {"max_memory": 0},
        {"decimal": ";"},
        {"chain_axis": 2},
    ],
)
def test_wrong_options(write, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is "):
        read(write(table(0)), **option)


def test_limits(write, refused):
    path = write(table(0))
    assert "leaves none" in refused(path, burn_in=100)
    assert "limit is 2.048 KB" in refused(path, max_memory="2KiB")


def test_unequal_chains_keep_every_draw(write):
    chains = read(write(table(0), "1"), write(table(500, 40), "2"))
    assert chains.num_draws.tolist() == [100, 40]
    assert_array_equal(chains["a"], [range(100), [*range(500, 540), *[np.nan] * 60]])
    assert "Kept every draw" in chains.remarks[0]


def test_the_end_of_the_longest_chain_is_judged(write):
    r = np.random.default_rng(0)
    paths = [write("", f"{number}.csv") for number in range(4)]
    for path, length in zip(paths, (1000, 1000, 1000, 3000), strict=True):
        row = np.arange(length)
        table = [r.normal(size=length), (row >= 1500) & (row < 2000), r.normal(size=length)]
        table[2] += 10 * (row >= 1500)
        np.savetxt(path, np.transpose(table), "%.6g", ",", header="lp__,divergent__,a", comments="")
    chains = read(*paths)
    assert num_divergent(chains).tolist() == [0, 0, 0, 500]
    assert rhat(chains) > 1.1


def test_the_faults_of_all_files_are_kept():
    files = [
        Reading(f"{number}", ["a"], [np.array([[number]], float)], faults=faults)
        for number, faults in enumerate([(), ["One.", "Two\x1b."], ["One."]])
    ]
    assert combine(files, None).faults == ("One.", r"Two\x1b.")


def test_unequal_chains_are_cut_on_request(write):
    with pytest.warns(ReadWarning, match="Cut all to the shortest, 40") as caught:
        chains = read(write(table(0), "1"), write(table(500, 40), "2"), ragged=False)
    assert_array_equal(chains["a"], [range(40), range(500, 540)])
    assert [str(warning.message) for warning in caught] == list(chains.remarks)
    assert caught[0].filename == __file__


def test_columns_are_matched_by_name(write, refused):
    first = write("a,b\n1.5,2\n", "1")
    assert_array_equal(read(first, write("b,a\n3.5,4\n", "2"))["a"], [[1.5], [4]])
    assert "columns differ" in refused(first, write("a,c\n3.5,4\n", "2"))


def test_the_same_chain_twice(write, refused):
    path = write(table(0))
    assert "given twice" in refused(path, f"{path.parent}/./{path.name}")
    assert "same draws" in refused(path, write(table(0, 60), "earlier copy"))
    draws = np.random.default_rng(0).normal(size=100)
    twice = "chain,a\n" + "".join(f"{chain},{x}\n" for chain in (1, 2) for x in draws)
    assert "chain 1 has the same draws as chain 0" in refused(write(twice))


def test_constant_chains_of_one_file_are_no_copies(write):
    assert read(write("chain,a\n" + "1,0.5\n2,0.5\n" * 50)).values.shape == (2, 50, 1)


def test_paths_that_are_no_files(tmp_path, refused):
    assert "No such file" in refused(tmp_path / "absent.csv")
    assert "directory" in refused(tmp_path)
    with pytest.raises(TypeError, match="at least one path"):
        read()


def test_progress(write):
    calls = []
    read(write("a\n1\n", "1"), write("a\n22\n", "2"), progress=lambda *call: calls.append(call))
    assert calls == [(0, 9), (4, 9), (9, 9)]


def test_slow_packages_are_not_imported(write):
    script = (
        "import sys; from jaxdiag.io import read; read(sys.argv[1]);"
        "print(*{'pandas', 'xarray', 'h5py', 'pyarrow'} & set(sys.modules))"
    )
    path = write("chain,a,b\nfirst,NA,true\nfirst,2,false\n")
    output = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True)
    assert output.stdout.split() == []


def test_a_need_just_past_the_limit_shows_figures_that_differ(write, refused):
    message = refused(write("a\n" + "1\n" * 49_999), max_memory=299_999)
    assert "at least 300,000 bytes of memory, and the limit is 299,999 bytes" in message
