import io
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read

DRAWS = np.arange(2 * 50 * 6, dtype=np.float32).reshape(2, 50, 2, 3)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def npz(**arrays):
    np.savez_compressed(file := io.BytesIO(), **arrays)
    return file.getvalue()


def bare_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


@pytest.mark.parametrize("order", "CF")
def test_one_npy_stays_on_disk(write, order):
    chains = read(write(npy(np.asarray(DRAWS, order=order))), burn_in=10, max_memory=2000)
    assert isinstance(chains.values, np.memmap)
    assert (chains.values.dtype, chains.values.flags.writeable) == (np.float32, False)
    assert chains.values.filename is not None
    assert_array_equal(chains["x[0,2]"], DRAWS[:, 10:, 0, 2])


def test_several_npy_and_the_other_byte_order(write):
    chains = read(write(npy(DRAWS), "a"), write(npy(-DRAWS[:1]), "b"))
    assert (chains.values.shape, chains.values.dtype) == ((3, 50, 6), np.float64)
    assert read(write(npy(DRAWS.astype(">f4")))).values.dtype == np.float64


def test_draws_first_needs_the_axis(write, refused):
    path = write(npy(DRAWS[:, :, 0, 0].T))
    assert "50 chains of 2 draws" in refused(path)
    assert read(path, chain_axis=0).values.shape == (50, 2, 1)
    assert read(path, chain_axis=None).values.shape == (1, 50, 2)
    assert_array_equal(read(path, chain_axis=1)["x"], DRAWS[:, :, 0, 0])


def test_npz(write):
    flags = DRAWS[:, :, 0, 0] > 9
    chains = read(write(npz(mu=DRAWS[:, :, 0, 0], b=DRAWS[:, :, 1], diverging=flags, seed=1)))
    assert (chains.names, chains.values.dtype) == (["mu", "b[0]", "b[1]", "b[2]"], np.float64)
    assert_array_equal(chains["b[1]"], DRAWS[:, :, 1, 1])
    assert_array_equal(chains.stats["diverging"], flags)
    assert "set aside 'seed'" in chains.remarks[0]


def test_vectors_are_one_chain(write):
    chains = read(write(npz(a=np.arange(5), b=np.ones(5))))
    assert chains.values.shape == (1, 5, 2)
    assert "one chain" in chains.remarks[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (npy(np.array([{}])), "pickled"),
        (npz(a=DRAWS, b=np.array([{}])), "pickled"),
        (npy(DRAWS * 1j), "real numbers"),
        (npy(DRAWS[:, :0]), "no draws"),
        (npy(DRAWS)[:-1], "cut off"),
        (npy(DRAWS)[:20], "damaged"),
        (npz(a=DRAWS)[:-30], "damaged"),
        (bare_header((4, 10**9, 10**9)), "declares"),
        (npz(a=DRAWS, b=np.ones(50)), "do not share"),
        (npz(), "no NumPy arrays"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable(write, refused, content, cause):
    assert cause in refused(write(content))


def test_npz_that_declares_a_huge_array(tmp_path, refused):
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("a.npy", bare_header((4, 10**9, 10**6)))
    assert "--max-memory" in refused(tmp_path / "huge.npz")
