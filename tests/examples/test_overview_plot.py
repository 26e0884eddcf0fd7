import runpy

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_the_overview_finds_the_three_faults(tmp_path):
    main = runpy.run_path(str(ROOT / "examples/overview_plot.py"))["main"]
    figure = main(tmp_path / "overview.png")
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")
    assert figure.get_suptitle().startswith("Not converged (3 failing)")
    names = [ax.get_title(loc="left") for ax in figure.axes[::5]]
    assert set(names[:3]) == {"two_modes", "far_start", "slow"}
