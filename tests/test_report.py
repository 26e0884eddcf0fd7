import csv
import io

import numpy as np
import pytest

import jaxdiag as jd
from tests.support import ar1

DRAWS = {"mu": 3 + ar1(0.3, (2, 400)), "theta": ar1(0.3, (2, 400, 1, 2), seed=1)}
HOSTILE = ["=1+1", "<script>$x$", "\x1b[31m[red]\n"]


def test_a_summary_prints_a_row_per_component():
    title, header, *rows = str(jd.summary(DRAWS)).splitlines()
    assert title == "2 chains x 400 draws"
    assert " ".join(header.split()) == "mean sd 5% 50% 95% mcse_mean mcse_sd ess_bulk ess_tail rhat"
    assert [row.split()[0] for row in rows] == ["mu", "theta[0,0]", "theta[0,1]"]
    assert float(rows[0].split()[1]) == pytest.approx(DRAWS["mu"].mean(), abs=0.005)
    assert len({len(line) for line in (header, *rows)}) == 1


def test_a_summary_converts_to_pandas_in_full():
    frame = jd.summary(DRAWS, names=["a", "b"]).to_pandas()
    assert list(frame.index) == ["a", "b[0,0]", "b[0,1]"]
    assert frame.loc["a", "95%"] == pytest.approx(np.quantile(DRAWS["mu"], 0.95))


def test_names_stay_text():
    summary = jd.summary(DRAWS, names=HOSTILE)
    assert "\x1b" not in str(summary)
    assert len(str(summary).splitlines()) == 5
    assert "<script>" not in summary._repr_html_()
    assert "$x$" not in summary._repr_html_()
    rows = list(csv.reader(io.StringIO(jd.table(summary).to_csv())))
    assert [row[0] for row in rows[1:3]] == ["'=1+1", "<script>$x$"]
    assert list(summary.to_pandas().index) == HOSTILE


def test_a_long_table_is_abridged():
    table = jd.table({"beta": np.arange(5000.0)})
    assert len(table.splitlines()) < 30
    assert "beta[0]" in table
    assert "of 5,000 rows" in table
    assert len(table.to_text().splitlines()) == len(table.to_pandas()) + 1 == 5001


def test_heidelberger_welch_leaves_blanks_after_a_failed_first_part():
    draws = np.stack([DRAWS["mu"][0], DRAWS["mu"][1] + np.linspace(0, 50, 400, dtype="f4")])
    _, header, passed, failed = jd.table(jd.heidelberger_welch({"mu": draws})).splitlines()
    assert " ".join(header.split()) == "chain stest start pvalue htest mean halfwidth"
    assert [passed.split()[i] for i in (0, 1, 2, 3, 5)] == ["mu", "0", "passed", "0", "passed"]
    assert failed.split() == ["mu", "1", "failed", "0"]


def test_tables_of_other_results():
    psrf = jd.table(jd.psrf(DRAWS)).to_pandas()
    assert list(psrf.columns) == ["point", "upper"]
    assert psrf.loc["theta[0,1]", "upper"] == jd.psrf(DRAWS).upper["theta"][0, 1]
    by_chain = jd.table(jd.ebfmi(DRAWS), per_chain=True).to_pandas()
    assert by_chain.loc["mu", "chain"].tolist() == [0, 1]
    assert by_chain.loc["mu", "value"].tolist() == jd.ebfmi(DRAWS)["mu"].tolist()
    verdict = jd.table(jd.check(DRAWS, jd.criteria.Psrf(1.05))).to_pandas()
    assert (
        verdict["status"].tolist() == np.where(psrf["upper"] <= 1.05, "PASSED", "FAILED").tolist()
    )


def test_tables_of_named_chains_tell_chains_from_other_leading_axes():
    chains = jd.Chains(DRAWS["theta"][:, :, 0], ["a", "b"])
    assert list(jd.table(jd.ebfmi(chains)).to_pandas()["chain"].items()) == [
        ("a", 0),
        ("b", 0),
        ("a", 1),
        ("b", 1),
    ]
    lags = jd.table(jd.autocorrelation(chains, max_lag=1)).to_pandas()
    assert list(lags.index[:4]) == ["a (0)", "b (0)", "a (1)", "b (1)"]
    with pytest.raises(ValueError, match="names has 3 entries"):
        jd.table(jd.psrf(chains), names=["a", "b", "c"])
