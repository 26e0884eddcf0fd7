"""The Python in the README and the manual runs, and their links and the reference are whole."""

import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

import jaxdiag as jd
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), namespace)
    if page.name == "README.md":
        assert capsys.readouterr().out.startswith("Converged after")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    names = [*jd.__all__, *jd.criteria.__all__, *jd.smooth.__all__, *jd.plots.__all__]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", reference)] == []


def test_versions_that_are_known_or_likely_to_fail_are_not_installed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    required = map(Requirement, [*project["dependencies"], *extras["blackjax"], *extras["numpyro"]])
    allowed = {x.name: x.specifier for x in required}
    assert "2.0.0" not in allowed["numpy"]
    assert "2.0" not in allowed["blackjax"]  # both are used beyond what they export
    assert "1.0" not in allowed["numpyro"]


def test_a_star_import_needs_no_extra():
    hidden = dict.fromkeys(["arviz", "blackjax", "h5py", "matplotlib", "numpyro", "bs4"])
    code = f"import sys; sys.modules.update({hidden}); from jaxdiag import *; print(rhat.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "rhat\n"
