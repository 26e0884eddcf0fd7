"""Tables as pandas, xarray, ArviZ and R export them, in a file and in memory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxdiag._draws.sampler_columns import num_divergent
from jaxdiag.io import ReadError, ReadWarning, read
from jaxdiag.io._in_memory import as_chains

VALUES = np.random.default_rng(0).normal(size=(2, 12, 3))
NAMES = ["mu", "th[a]", "th[b]"]
DATA = xr.Dataset(
    {"mu": (("chain", "draw"), VALUES[..., 0]), "th": (("chain", "draw", "k"), VALUES[..., 1:])},
    coords={"chain": [0, 1], "draw": range(12), "k": ["a", "b"]},
)
INDEX = pd.MultiIndex.from_product([range(2), range(12)], names=["chain", "draw"])
WIDE = pd.DataFrame(VALUES.reshape(24, 3), INDEX, NAMES)


def side_by_side(pattern):
    columns = [pattern.format(chain=chain, name=name) for chain in (1, 2) for name in NAMES]
    return pd.DataFrame(np.hstack(VALUES), columns=columns)


def with_columns(*names):
    return WIDE.set_axis(pd.Index(names, tupleize_cols=False), axis=1)


FRAMES = {
    "index": WIDE,
    "columns": WIDE.reset_index(),
    "shuffled": WIDE.reset_index().sample(frac=1, random_state=0),
    "underscores": WIDE.rename_axis(["chain_", "draw_"]).reset_index(),
    "categories": WIDE.reset_index().astype({"chain": "category", "mu": "Float64"}),
    "long": WIDE.reset_index().melt(["chain", "draw"]),
    "pairs": WIDE.set_axis(INDEX.to_flat_index()),
    "tuples": with_columns("mu", ("th[0]", "a"), ("th[1]", "b")),
    "groups": with_columns(
        ("posterior", "mu"), ("posterior", "th[0]", "a"), ("posterior", "th", np.str_("b"))
    ),
    "row per component": DATA.to_dataframe(),
    "components first": DATA.to_dataframe(["k", "draw", "chain"]),
    "list of chains": side_by_side("chain{chain}.{name}"),
    "rstan array": side_by_side("chain:{chain}.{name}"),
    "draws_array": side_by_side("X{chain}.{name}"),
    "suffix": side_by_side("{name}_chain{chain}"),
    "repeated names": side_by_side("{name}").set_axis([*NAMES, *(f"{x}.1" for x in NAMES)], axis=1),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_and_its_csv(write, form):
    path = write(FRAMES[form].to_csv())
    from_file, from_memory = read(path), as_chains(FRAMES[form])
    for chains in (from_file, from_memory):
        assert (chains.names, chains.stats) == (NAMES, {})
        assert_array_equal(chains.values, VALUES)
    assert [x.replace(str(path), "DataFrame") for x in from_file.remarks] == [*from_memory.remarks]


@pytest.mark.parametrize(
    "data",
    [
        pd.concat([WIDE.loc[0], WIDE.loc[1]], keys=["one", "two"]).rename_axis([None, None]),
        WIDE.reset_index().set_index(["chain", "draw"], drop=False),
        WIDE.set_axis(pd.MultiIndex.from_tuples([("mu", ""), ("th", "a"), ("th", "b")]), axis=1),
        DATA.transpose("draw", "k", "chain"),
        DATA.stack(sample=["chain", "draw"]),
        xr.DataTree.from_dict({"posterior": DATA}),
    ],
    ids=lambda data: type(data).__name__,
)
def test_objects_in_memory(data):
    chains = as_chains(data)
    assert chains.names == NAMES
    assert_array_equal(chains.values, VALUES)


def test_single_arrays():
    assert_array_equal(as_chains(DATA.th.transpose("draw", "chain", "k"))["th[b]"], VALUES[..., 2])
    assert_array_equal(as_chains(DATA.mu.sel(chain=1))["mu"], VALUES[1:, :, 0])
    assert_array_equal(as_chains(WIDE["mu"])["mu"], VALUES[..., 0])


def test_remarks_point_at_the_caller():
    with pytest.warns(ReadWarning, match="one chain") as caught:
        as_chains(WIDE.loc[0])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (pd.concat([WIDE, WIDE]), "row 24: the row repeats"),
        (with_columns("a", "b", "a"), "several columns are named 'a'"),
        (WIDE.set_axis([*INDEX[:-1], "Total"]), "row 23: the row's name is no"),
        (WIDE[:0], "no draws"),
        (WIDE.assign(diverging="no"), "Mark divergences by 1 and 0"),
        (side_by_side("chain{chain}.{name}").iloc[:, :-1], "ambiguous"),
        (side_by_side("chain{chain}.{name}").assign(sigma=1.5), "ambiguous"),
        (pd.concat([WIDE.assign(tag=tag)[["tag", "mu"]] for tag in "AB"]), "stacked"),
        (DATA.rename(k="fit").to_dataframe(), "stacked"),
    ],
)
def test_unusable(frame, cause):
    with pytest.raises(ReadError, match=cause):
        as_chains(frame)


def test_numbered_columns_that_may_be_variables():
    chains = as_chains(side_by_side("X{chain}.{name}").assign(sigma=1.5))
    assert chains.values.shape == (1, 12, 7)
    assert "ambiguous" in chains.remarks[0]
    assert len(as_chains(side_by_side("X{chain}.{name}").assign(chain=1)).names) == 6


def test_matrices_with_numbered_components():
    matrix = np.random.default_rng(1).normal(size=(2, 12, 2, 3))
    chains = as_chains(DATA.assign(m=(("chain", "draw", "k", "j"), matrix)).to_dataframe())
    assert len(chains.names) == 9
    assert_array_equal(chains["m[b,2]"], matrix[:, :, 1, 2])


@pytest.mark.filterwarnings("ignore:The (inplace|copy) keyword")
def test_what_arviz_exports(write):
    arviz = pytest.importorskip("arviz")
    if arviz.__version__.startswith("0."):
        stats = xr.Dataset({"diverging": DATA.mu > 1, "step_size": DATA.mu * 0, "mu": DATA.mu})
        prior = DATA.isel(chain=[0]).reindex(draw=range(20), fill_value=1.0)
        frame = arviz.InferenceData(posterior=DATA, sample_stats=stats, prior=prior).to_dataframe()
        divergent = (VALUES[..., 0] > 1).sum(axis=1)
    else:
        frame, divergent = arviz.dataset_to_dataframe(DATA), None
    for chains in (read(write(frame.to_csv())), as_chains(frame)):
        assert chains.names == NAMES
        assert_array_equal(chains.values, VALUES)
        assert_array_equal(num_divergent(chains), divergent)


def test_an_interrupted_run():
    interrupted = DATA.where((DATA.chain == 0) | (DATA.draw < 7))
    for data in (
        interrupted,
        interrupted.assign(n=DATA.chain * 0 * DATA.draw),
        interrupted.to_dataframe(),
    ):
        chains = as_chains(data)
        assert chains.num_draws.tolist() == [12, 7]
        assert_array_equal(chains.values[0, :, :3], VALUES[0])
        assert_array_equal(chains.values[1, :7, :3], VALUES[1, :7])
        assert "NaN in chain 1 after 7 draws" in " ".join(chains.remarks)


def test_nan_that_is_no_padding_stays():
    is_early = DATA.draw < 7
    overflowed = (DATA * 1e30 ** (DATA.draw == 6)).where(is_early)
    for data in (overflowed, DATA.assign(mu=DATA.mu.where(is_early)), DATA.where(DATA.draw != 7)):
        assert np.isnan(as_chains(data)["mu"][:, 7]).all()
