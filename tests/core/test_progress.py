import pytest

from jaxdiag._util.progress import counter, percent_bar


def test_the_bar_is_drawn_once_per_percent_and_ends_full(capsys):
    with percent_bar() as report:
        advance = counter(report, 12_345)
        for _ in range(12_345):
            advance(1)
    frames = capsys.readouterr().err.split("\r")[1:]
    assert len(frames) == 101 + 1  # and once more as it closes
    assert frames[-1] == f"[{'#' * 24}] 12,345 of 12,345 variables\n"


def test_an_error_ends_the_line(capsys):
    def fail_half_way():
        with percent_bar() as report:
            report(0.5, "half")
            raise OSError("the disk is gone")

    with pytest.raises(OSError, match="disk"):
        fail_half_way()
    assert capsys.readouterr().err.endswith("half\n")
