import runpy

from tests.support import ROOT


def test_only_the_shorter_step_is_unbiased(capsys):
    runpy.run_path(str(ROOT / "examples/biased_sampler.py"), run_name="__main__")
    long, short, _ = capsys.readouterr().out.split("\n\n")
    assert "steps: True" in long
    assert "Not converged" in long
    assert "Shorten the step" in " ".join(long.split())
    assert "\nConverged" in short
