import sys

import pytest
from matplotlib.figure import Figure

from jaxdiag._draws import selection as _selection

QUICK = ("--kind", "ranks")


def test_the_overview_replaces_a_file_and_keeps_its_mode(command, stan, tmp_path):
    files = stan(["$x^$", "<script>", "=1+1"], divergent=[0] * 399 + [1])
    (picture := tmp_path / "page.svg").write_text("old")
    picture.chmod(0o640)
    assert command("plot", *files, "-o", picture) == (0, "", "")
    text = picture.read_text()
    assert "Not converged (4 divergences)" in text
    assert "$x^$" in text
    assert "<script>" not in text
    assert picture.stat().st_mode & 0o777 == 0o640
    assert set(tmp_path.iterdir()) == {*files, picture}


def test_streamed_variables_are_written_through_a_link(command, stan, tmp_path, monkeypatch):
    monkeypatch.setattr(_selection, "SLAB_BYTES", 0)
    (link := tmp_path / "link.PNG").symlink_to(tmp_path / "target")
    assert command("plot", *stan(), "-o", link, *QUICK).code == 0
    assert link.is_symlink()
    assert link.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("error", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_picture(command, stan, tmp_path, monkeypatch, error):
    def save_half(_, file, **__):
        file.write(b"half")
        raise error

    monkeypatch.setattr(Figure, "savefig", save_half)
    files = stan()
    (picture := tmp_path / "page.png").write_text("old")
    assert command("plot", *files, "-o", picture, *QUICK).code in (2, 130)
    assert picture.read_text() == "old"
    assert set(tmp_path.iterdir()) == {*files, picture}


def test_unusable_outputs(refused, stan, tmp_path):
    files = stan()
    (tmp_path / "folder.png").mkdir()
    (tmp_path / "input.png").symlink_to(files[0])
    causes = {
        "folder.png": "no ordinary file",
        "input.png": "one of the inputs",
        "absent/page.png": "folder does not exist",
        "page.csv": "unknown kind",
    }
    for name, cause in causes.items():
        assert cause in refused("plot", *files, "-o", tmp_path / name)


def test_without_matplotlib(refused, stan, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "jaxdiag[plots]" in refused("plot", *stan(), "-o", tmp_path / "page.png")
