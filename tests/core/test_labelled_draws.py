"""pandas and xarray objects are read by their names."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxdiag as jd
from tests.support import ar1, assert_trees_close

DRAWS = ar1(0.3, (4, 100, 3)) + np.float32([0, 0, 0, 2])[:, None, None]
EXPECTED = np.asarray(jd.rhat(DRAWS))
ARRAY = xr.DataArray(DRAWS, dims=("chain", "draw", "school"))
CHAIN, DRAW = (x.ravel() for x in np.indices((4, 100)))
FRAME = pd.DataFrame({"chain": CHAIN, "draw": DRAW, "mu": DRAWS[..., 0].ravel()})


@pytest.mark.parametrize(
    "array",
    [
        ARRAY,
        ARRAY.transpose("draw", "chain", "school"),
        ARRAY.transpose("school", "draw", "chain").rename(chain="Chain", draw="iteration"),
        ARRAY.stack(sample=("chain", "draw")),
    ],
)
def test_an_xarray_has_its_axes_by_name(array):
    assert_trees_close(jd.rhat(array), EXPECTED)
    assert_trees_close(jd.rhat({"theta": array}), {"theta": EXPECTED})
    if "Chain" not in array.dims:
        assert_trees_close(np.asarray(jd.rhat(xr.Dataset({"theta": array}))), EXPECTED)


def test_an_xarray_of_one_chain_is_not_cut_into_many():
    assert_trees_close(jd.rhat(ARRAY.isel(chain=3)), jd.rhat(DRAWS[3:]))


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.sample(frac=1, random_state=0), FRAME.set_index(["chain", "draw"])["mu"]],
)
def test_a_data_frame_is_read_as_its_csv(frame):
    assert jd.rhat(frame)["mu"] == pytest.approx(EXPECTED[0])
    assert str(jd.summary(frame)).startswith("4 chains x 100 draws")


def test_a_data_frame_with_given_axes_is_an_array():
    frame = pd.DataFrame(DRAWS[..., 0].T)
    assert jd.rhat(frame, chain_axis=1, draw_axis=0) == pytest.approx(EXPECTED[0])


def test_a_list_of_chains_is_told_to_stack():
    with pytest.raises(ValueError, match="entry for each chain, stack them"):
        jd.rhat(list(DRAWS))


@pytest.mark.parametrize(
    "duplicate",
    [lambda x: x.copy(), copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))],
)
def test_names_survive_copies(duplicate):
    result = jd.ebfmi(jd.Chains(DRAWS, ["a", "b[1]", "b[2]"]))
    assert_trees_close(duplicate(result)["b"], np.asarray(result)[:, 1:])
    assert jd.table(duplicate(result)) == jd.table(result)


def test_a_summary_of_chosen_variables():
    draws = {"mu": DRAWS[..., 0], "theta": DRAWS}
    chosen = jd.summary(draws, variables=["theta[2]", "m*"], num_draws=90)
    whole = jd.summary(draws, num_draws=90).to_pandas()
    pd.testing.assert_frame_equal(chosen.to_pandas(), whole.loc[["mu", "theta[2]"]])
    traced = jax.eval_shape(lambda x: jd.summary(x, variables="theta"), draws)
    assert (traced.names, traced.rhat.shape) == (("theta[0]", "theta[1]", "theta[2]"), (3,))
    with pytest.raises(ValueError, match="Did you mean 'theta'"):
        jd.summary(draws, variables="thetta")


def test_a_long_summary_shows_every_parameter_and_the_worst_rows():
    many = ar1(0, (4, 100, 464))
    many[0, :, 250] += 3
    draws = {
        "a": many[..., :400],
        "mu": many[..., 400],
        "tau": many[..., 401],
        "z": many[..., 402:],
    }
    rows = [line.split()[0] for line in str(jd.summary(draws)).splitlines()[2:]]
    assert {"a[250]", "mu", "tau"} < set(rows)
    assert any(row.startswith("z[") for row in rows)
    assert len(rows) < 60
    scalars = {f"v{index}": many[..., index] for index in range(300)}
    assert set(scalars) < set(str(jd.summary(scalars)).replace(",", " ").split())
