"""Results print what was found and what to do, and leave our tests' names to their tables."""

import re
from dataclasses import replace
from html.parser import HTMLParser

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._monitor.monitor import MonitorResult
from jaxdiag._util.words import paragraphs, wrapped
from jaxdiag._verdict.further import unnamed_tests
from jaxdiag.criteria import JointMixing, ManyChains, NestedRhat, Thorough
from jaxdiag.criteria._base import Rules
from tests.support import ar1

SOUND = ar1(0.3, (4, 1000, 3))
MANY = ar1(0.3, (256, 20, 3))
JARGON = "mixing|no_drift|not_stuck|no_outburst|rhat_infinity|overlap|forgetting|repetition|further"
AWKWARD = "<script>$a$ & b"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.pieces.append(data)


def named(draws):
    return {name: draws[..., i] for i, name in enumerate(("alpha", "beta", "gamma"))}


def test_a_pass_says_what_was_not_found():
    verdict = jd.check(SOUND)
    *_, last = lines = str(verdict).splitlines()
    assert len(lines) == 5
    assert last == (
        "  No sign of a stuck chain, runaway draws, drift or leftover warm-up, or chains that "
        "disagree."
    )
    assert "not_stuck >= 0.000476" in " ".join(jd.table(verdict).split())
    assert "disagree" not in str(jd.check(SOUND[:1], jd.criteria.Thorough(1e-6)))
    assert "No sign" not in str(jd.check(SOUND[:, :60]))


@pytest.mark.parametrize(
    ("draws", "criterion"), [(SOUND, Thorough()), (MANY, ManyChains()), (MANY, NestedRhat(16))]
)
def test_each_missed_test_names_its_variable_and_not_itself(draws, criterion):
    verdict = jax.device_get(jd.check(named(draws), criterion))
    assert verdict
    assert not re.search(JARGON, str(verdict))
    tests = unnamed_tests(Rules.of(criterion))
    assert tests
    for name in tests:
        miss, values = np.float32(9 if name == "rhat_infinity" else 0), verdict.values[name]
        values = values | {"beta": miss} if isinstance(values, dict) else miss
        status = verdict.status | {"beta": np.int32(jd.Status.FAILED)}
        failed = replace(
            verdict, converged=np.False_, status=status, values=verdict.values | {name: values}
        )
        for with_advice in (True, False):
            lines = failed._findings(with_advice)
            assert any("beta" in line for line in lines if not line.startswith(" "))
            assert not re.search(f"{JARGON}|No sign", "".join(lines))


def test_a_test_that_the_user_named_keeps_its_line():
    text = str(jd.check(SOUND, Thorough() & JointMixing(0.001)))
    assert re.findall(r"joint_mixing\w* >= [\d.]+: met", text) == ["joint_mixing_2 >= 0.001: met"]


def test_a_monitors_result_gives_no_verdict():
    values = [1.0, 2.0, 5.0], [1.0, 0.0, 1.0], [1.002, np.nan, 1.2], [900, np.nan, 30], [0.1] * 3
    result = MonitorResult(np.int32(500), *(named(np.float32(x)) for x in values))
    lines = str(result).splitlines()
    assert lines[:4] == [
        "Monitored: 500 draws per chain x 3 variables.",
        "  rhat_basic <= 1.01: MISSED by 1 of 2, worst gamma = 1.200",
        "  ess_mean >= 400: MISSED by 1 of 2, worst gamma = 30.0",
        "  Constant: beta",
    ]
    assert "monitor.converged(state)" in str(result)
    assert "5.000" in Page(result._repr_html_()).pieces
    results = jax.tree.map(lambda x: np.stack([x, x]), result)
    assert "falls short in: 0, 1" in str(results)
    assert jd.table(results).to_pandas()["run"].tolist() == [0, 0, 0, 1, 1, 1]
    assert str(jax.tree.map(np.shape, result)).startswith("MonitorResult(count=(), mean=")


def test_names_stay_text_in_a_notebook():
    def step(key, state):
        return {AWKWARD: jax.random.normal(key, (4,))}, {}

    run = jd.sample_until(0, step, {AWKWARD: np.float32([-2, -1, 1, 2])})
    figures = [{AWKWARD: np.float32(1)}] * 5
    for result, num_tables in (
        (run, 2),
        (run.verdict, 1),
        (MonitorResult(np.int32(9), *figures), 1),
    ):
        page = Page(html := result._repr_html_())
        assert "script" not in page.tags
        assert "".join(page.pieces).count(AWKWARD) > num_tables
        assert all(piece == "$" for piece in page.pieces if "$" in piece)
        assert page.tags.count("table") == num_tables
        assert not re.search(JARGON, html[: html.index("<details>")])
    assert "mcse_mean" in run._repr_html_().partition("</details>")[2]


def test_wrapped_paragraphs_are_joined_again():
    sentence = "Some words, and then some more of them. " * 7 + "End."
    lines = [
        "Headline " * 11 + "ends.",
        "  a rule: " + "met " * 30 + "again",
        "  another",
        sentence,
        "Last.",
    ]
    assert paragraphs("\n".join([*lines[:3], *map(wrapped, lines[3:])])) == lines


def test_a_summary_of_short_chains_says_which_rhat_to_read():
    chains = jd.Chains(MANY, ["a", "b", "c"], is_from_run=True, num_superchains=16)
    summary = jd.summary(chains)
    assert str(summary).endswith("Read rhat_nested.")
    np.testing.assert_allclose(summary.rhat_nested, jd.check(chains).values["rhat_nested"])
    assert "rhat_nested" not in str(jd.summary(SOUND))
