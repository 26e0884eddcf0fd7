import gzip
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from jaxdiag.io import ReadError, read

CLEAN = "chain,draw,a,b\n1,1,0.5,-1.25\n1,2,1.5,2e-3\n2,1,2.5,4\n2,2,3.5,5\n"
VALUES = [[[0.5, -1.25], [1.5, 0.002]], [[2.5, 4], [3.5, 5]]]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
ALL_QUOTED = re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN)
SAME_TABLE = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": ALL_QUOTED.replace(".", ","),
    "quotes": ALL_QUOTED,
    "byte-order mark": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "upper case": CLEAN.replace("chain,draw", "Chain,DRAW"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,,\n"),
    "title": "Fit 3, December\n\n" + CLEAN,
    "title as wide as the table": "Fit 3, four chains, no thinning, final\n" + CLEAN,
    "number as title": "2024\n" + CLEAN,
    "padded title": "Run,2024,,\n" + CLEAN,
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "commented header": "# " + CLEAN,
    "reversed": HEADER + "".join(reversed(ROWS)),
    "no final newline": CLEAN.rstrip(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "minus signs": CLEAN.replace("-1", "\N{MINUS SIGN}1"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_of_a_table_reads_alike(write, form):
    chains = read(write(SAME_TABLE[form]))
    assert (chains.names, chains.remarks) == (["a", "b"], ())
    assert_array_equal(chains.values, VALUES)


@pytest.mark.parametrize("missing", ["nan", "NaN", "-nan", "NA", "", "#N/A"])
def test_spellings_of_non_finite_numbers(write, missing):
    rows = [missing, "inf", "+inf", "-inf", "Inf", "Infinity", "6.5E-01"]
    chains = read(write("a,b\n" + "".join(f"{row},{missing or 'NA'}\n" for row in rows)))
    assert_array_equal(chains["a"][0], [np.nan, np.inf, np.inf, -np.inf, np.inf, np.inf, 0.65])
    assert np.isnan(chains["b"]).all()


@pytest.mark.parametrize("ending", ["2,3,1", "2,3,1\n", "2,3,1,", "2,3,1,-", "2,3,1,4.5e-"])
def test_a_cut_off_last_row_is_dropped(write, ending):
    chains = read(write(CLEAN + ending))
    assert_array_equal(chains.values, VALUES)
    assert "line 6: dropped the last row" in chains.remarks[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("# nothing\n", "only comments"),
        ("a,b\n", "no draws"),
        ("a,b\n1", "no draws"),
        ('{"a": [1, 2, 3]}', "JSON"),
        ("Dear all,\nsee the draws attached.\n", "no draws"),
        (bytes(range(256)), "binary"),
        (b"\x80\x04\x95.", "pickle"),
        (b"CDF\x01\x00", "NetCDF-3"),
        (b"\x1f\x8bdamaged gzip data", "damaged"),
        ("a,b\n1,2\n\n# note\n3\n4,5\n", "line 5: the row has 1 field, but the header has 2"),
        ("a,b\n1.5\n2.5,3.5,4.5\n5.5,6.5\n", "line 2: the row has 1 field"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "decimal commas"),
        ("a,b\n1,oops\n3,4\n5,6\n", "line 2: 'oops' in column 'b' is not a number"),
        ("a,b\n" + "1,2\n" * 99 + "3,\x1b[2J\n", r"line 101: '\x1b[2J'"),
        ("1.5,oops\n3.5,4\n5.5,6\n", "line 1: 'oops'"),
        ('a,b\n"1,234.5",1\n"2,234.5",2\n', "thousands separators"),
        ("a;b\n1,5;2,5\n1.5;2,5\n", "line 3: '1.5'"),
        ('a,b\n1,"two\nlines"\n2,c\n', "line 2: a quote is left open"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", "line 4: the header comes again"),
        ("a,a\n1,2\n", "several columns are named 'a'"),
    ],
)
def test_unusable_text(write, refused, content, cause):
    assert cause in refused(write(content))


@pytest.mark.parametrize(
    ("content", "first"), [("a;b\n1,234;5\n2,345;6\n", [1.234, 5]), ("0,5\n1,25\n", [0.5])]
)
def test_an_ambiguous_comma_needs_the_option(write, refused, content, first):
    assert "decimal=" in refused(write(content))
    assert_array_equal(read(write(content), decimal=",").values[0, 0], first)


def test_one_column_with_decimal_commas(write):
    assert_array_equal(read(write("a\n0,5\n1,25\n"))["a"], [[0.5, 1.25]])


def test_names_stay_text(write):
    chains = read(write('=1+1,<script>,[red],$x,"b[1,2]",\x1b[0m\n1,2,3,4,5,6\n'))
    assert chains.names == ["=1+1", "<script>", "[red]", "$x", "b[1,2]", r"\x1b[0m"]


def test_windows_encoding(write):
    chains = read(write("é,b\n1.5,2\n".encode("cp1252")))
    assert chains.names == ["é", "b"]
    assert "Windows-1252" in chains.remarks[0]


def test_a_half_written_character_ends_a_cut_off_row(write):
    chains = read(write("draw,parameter,value\n1,a,1.5\n2,a,2.5\n3,é".encode()[:-1]))
    assert_array_equal(chains["a"], [[1.5, 2.5]])


def test_a_quote_after_padding(write):
    assert_array_equal(read(write(ALL_QUOTED.replace(",", ", "))).values, VALUES)


def test_unfinished_gzip_gives_its_whole_rows(write):
    packed = gzip.compress(("a\n" + "".join(f"{row}.25\n" for row in range(2000))).encode())
    chains = read(write(packed[: len(packed) // 2]))
    assert_array_equal(chains["a"][0], np.arange(max(chains["a"].size, 1)) + 0.25)
    assert "cut off" in chains.remarks[0]


def test_gzip_bomb_is_refused_long_before_the_limit(write, refused):
    path = write(gzip.compress(b"1,2\n" * (1 << 20)) * 2000)
    tracemalloc.start()
    message = refused(path, max_memory="4GB")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert "the limit is 4 GB. Raise it with max_memory= (--max-memory)" in message
    assert peak < 100e6


@pytest.mark.parametrize("last", ["7", "NA"])
def test_a_wide_table_that_turns_untidy_late(write, last):
    values = np.arange(150 * 2000).reshape(150, 2000)
    rows = [[f"v{index}" for index in range(2000)], *values.tolist()]
    rows[-1][-1] = last
    chains = read(write("".join(",".join(map(str, row)) + "\n" for row in rows)))
    assert_array_equal(chains.values.ravel()[:-1], values.ravel()[:-1])
    assert np.isnan(chains.values[0, -1, -1]) == (last == "NA")


PROPERTY = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=80,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


@PROPERTY
@given(
    values=arrays(np.float64, array_shapes(min_dims=3, max_dims=3, max_side=4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    newline=st.sampled_from(["\n", "\r\n"]),
    random=st.randoms(),
)
def test_round_trip(write, values, marks, newline, random):
    separator, decimal = marks
    names = [f"v{index}" for index in range(values.shape[2])]
    rows = [
        [
            str(chain),
            str(draw),
            *(f"{value:.17e}".replace(".", decimal) for value in values[chain, draw]),
        ]
        for chain, draw in np.ndindex(values.shape[:2])
    ]
    random.shuffle(rows)
    chains = read(write(newline.join(map(separator.join, [["chain", "draw", *names], *rows]))))
    assert chains.names == names
    assert_array_equal(chains.values, values)


@PROPERTY
@given(position=st.integers(0, len(CLEAN)), noise=st.text(',;"\n\t #.-e1a', max_size=6))
def test_damage_gives_draws_or_one_line(write, position, noise):
    try:
        outcome = read(write(CLEAN[:position] + noise + CLEAN[position + 2 :])).names
    except ReadError as error:
        outcome = [str(error)]
    assert all(line.isprintable() for line in outcome)
