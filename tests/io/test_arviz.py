import shutil

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxdiag._draws.sampler_columns import num_divergent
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


def from_both(groups, tmp_path, **options):
    tree = xr.DataTree.from_dict(groups)
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf", **options)
    return from_arviz(tree), read(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("stated", "has_flags", "expected"),
    [([7, 0], False, [7, 0]), ([7, 0], True, [7, 3]), ([1, 2, 4], False, [7, 0])],
)
def test_divergences_stated_as_totals(groups, tmp_path, stated, has_flags, expected):
    groups["posterior"].attrs["num_divergent"] = np.array(stated)
    if not has_flags:
        del groups["sample_stats"]
    for chains in from_both(groups, tmp_path):
        assert_array_equal(num_divergent(chains), expected)


def test_a_stated_total_leaves_out_the_burn_in(groups):
    groups["sample_stats"]["diverging"] = ("chain", "draw"), [[1, 0, 0], [1, 0, 1]]
    groups["posterior"].attrs["num_divergent"] = np.array([1, 5])
    assert_array_equal(num_divergent(from_arviz(xr.DataTree.from_dict(groups), burn_in=1)), [0, 4])


def test_divergences_merged_into_the_posterior(groups):
    chains = from_arviz(groups["posterior"].merge(groups["sample_stats"]))
    assert_is_the_posterior(chains)
    assert_array_equal(num_divergent(chains), [0, 3])


def test_statistics_of_another_length(groups, tmp_path):
    groups["sample_stats"] = xr.Dataset({"beta": (("chain", "draw"), np.ones((1, 2)))})
    for chains in from_both(groups, tmp_path):
        assert_is_the_posterior(chains)
        assert "set aside 'beta'" in chains.remarks[0]


def test_labels_stored_as_characters(groups, tmp_path):
    groups["posterior"]["school"].encoding["dtype"] = "S1"
    assert_is_the_posterior(from_both(groups, tmp_path)[1])


def test_a_variable_named_like_a_dimension(tmp_path):
    with h5netcdf.File(tmp_path / "fit.nc", "w") as file:
        group = file.create_group("posterior")
        group.dimensions = {"chain": 2, "draw": 3, "k": 2}
        group.create_variable("k", ("chain", "draw", "k"), data=THETA[..., 0])
    assert read(tmp_path / "fit.nc").names == ["k[0]", "k[1]"]


@pytest.mark.filterwarnings("ignore:The data type")
def test_a_zarr_store_is_told_how_to_convert(groups, tmp_path, refused):
    xr.DataTree.from_dict(groups).to_zarr(store := tmp_path / "fit.zarr", consolidated=False)
    assert "xarray.open_datatree" in refused(store)
    assert "xarray.open_datatree" in refused(shutil.make_archive(store, "zip", store))
    tree = xr.open_datatree(store, engine="zarr", consolidated=False)
    assert_array_equal(from_arviz(tree)["theta[Choate,0]"], THETA[:, :, 1, 0])


def test_a_file_that_another_library_holds_open(groups, tmp_path):
    xr.DataTree.from_dict(groups).to_netcdf(path := tmp_path / "fit.nc", engine="h5netcdf")
    with xr.open_dataset(path, group="posterior", engine="h5netcdf") as lazy:
        assert_is_the_posterior(read(path))
        assert_array_equal(lazy["theta"], THETA)


def test_divergences_in_a_tail_of_nan_are_not_lost(groups):
    groups["posterior"] = groups["posterior"][["theta"]].where(lambda x: x.draw < 2)
    chains = from_arviz(xr.DataTree.from_dict(groups))
    assert (chains.num_draws.tolist(), num_divergent(chains).tolist()) == ([2, 3], [0, 3])


def test_the_export_of_a_run_keeps_its_faults(groups, tmp_path):
    assert not any(chains.is_from_run for chains in from_both(groups, tmp_path))
    groups["posterior"].attrs |= {"stop": "BROKEN_STEP", "num_steps": 3, "thin": 1}
    groups["posterior"].attrs["faults"] = "One.\nTwo."
    for chains in from_both(groups, tmp_path):
        assert (chains.is_from_run, chains.faults) == (True, ("One.", "Two."))
