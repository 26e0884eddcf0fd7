import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxdiag.io import ReadError, from_arviz, read

THETA = np.arange(24.0).reshape(2, 3, 2, 2)
DIVERGING = THETA[:, :, 0, 0] > 10
NAMES = [
    "theta[St Paul,0]",
    "theta[St Paul,1]",
    "theta[Choate,0]",
    "theta[Choate,1]",
    "n[2024-05-01]",
]


@pytest.fixture
def groups():
    posterior = xr.Dataset(
        {
            "theta": (("chain", "draw", "school", "side"), THETA),
            "n": (("day", "draw", "chain"), np.arange(6).reshape(1, 3, 2)),
        },
        coords={"school": ["St Paul", "Choate"], "day": np.array(["2024-05-01"], "datetime64[ns]")},
    )
    stats = xr.Dataset({"diverging": (("chain", "draw"), DIVERGING)}, attrs={"max_tree_depth": 9})
    return {"posterior": posterior, "sample_stats": stats, "warmup_posterior": -posterior}


def assert_is_the_posterior(chains):
    assert (chains.names, chains.values.dtype) == (NAMES, np.float64)
    assert_array_equal(chains["theta[Choate,0]"], THETA[:, :, 1, 0])
    assert_array_equal(chains["n[2024-05-01]"], [[0, 2, 4], [1, 3, 5]])


def test_a_tree_and_its_file_agree(groups, tmp_path):
    tree = xr.DataTree.from_dict(groups)
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    for chains in (from_arviz(tree), read(tmp_path / "fit.nc")):
        assert_is_the_posterior(chains)
        assert_array_equal(chains.stats["diverging"], DIVERGING)
        assert (chains.max_tree_depth, chains.remarks) == (9, ())


def test_a_dataset_and_its_file_agree(groups, tmp_path):
    packing = {"theta": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    groups["posterior"].to_netcdf(tmp_path / "fit.nc", engine="h5netcdf", encoding=packing)
    assert_is_the_posterior(read(tmp_path / "fit.nc"))
    assert_is_the_posterior(from_arviz(groups["posterior"]))
    assert_is_the_posterior(from_arviz(xr.DataTree.from_dict(groups).posterior))


def test_inference_data(groups):
    arviz = pytest.importorskip("arviz")
    if not arviz.__version__.startswith("0."):
        pytest.skip("ArviZ 1 uses DataTree")
    chains = from_arviz(arviz.InferenceData(**groups))
    assert_is_the_posterior(chains)
    assert list(chains.stats) == ["diverging"]


def test_objects_without_draws(groups):
    with pytest.raises(ReadError, match="no posterior group"):
        from_arviz(xr.DataTree.from_dict({"prior": groups["posterior"]}))
    with pytest.raises(ReadError, match="dimensions chain and draw"):
        from_arviz(groups["posterior"].rename(chain="run"))
    with pytest.raises(ReadError, match="same draws in every group"):
        from_arviz(
            xr.DataTree.from_dict(groups | {"posterior": groups["posterior"].isel(draw=[0])})
        )
    with pytest.raises(TypeError, match="Use read"):
        from_arviz("fit.nc")


def test_a_tiny_file_that_declares_a_huge_array(tmp_path, refused):
    with h5netcdf.File(tmp_path / "huge.nc", "w") as file:
        group = file.create_group("posterior")
        group.dimensions = {"chain": 4, "draw": 10**6, "k": 10**7}
        group.create_variable("a", ("chain", "draw", "k"), float, chunks=(1, 10, 10))
    assert "--max-memory" in refused(tmp_path / "huge.nc")
