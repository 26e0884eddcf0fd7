import runpy

import pytest

from tests.support import ROOT


@pytest.mark.optimised
@pytest.mark.slowest
def test_it_finds_the_slip_and_passes_the_mended_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples/calibration.py"), run_name="__main__")
    assert "slope is too narrow" in " ".join(str(found["wrong"]).split())
    assert found["right"].calibrated
    assert (tmp_path / "calibration.png").exists()
