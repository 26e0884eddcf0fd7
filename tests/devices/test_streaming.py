from functools import partial

import h5py
import jax
import numpy as np
import pytest
import zarr

import jaxdiag as jd
from jaxdiag._draws import slabs
from jaxdiag._execute import host, pieces, streamed
from jaxdiag._execute import route as routes
from tests.support import ar1, assert_trees_close, on_route

DRAWS = ar1(0.5, (4, 100, 3, 7))


@pytest.fixture
def slabs_of_five_variables(monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_BYTES", 5 * 400 * 4)


@pytest.fixture(params=["memmap", "h5py", "zarr"])
def on_disk(request, tmp_path, slabs_of_five_variables):
    if request.param == "memmap":
        np.save(tmp_path / "x.npy", DRAWS)
        yield np.load(tmp_path / "x.npy", mmap_mode="r")
    elif request.param == "zarr":
        yield zarr.create_array(tmp_path / "x.zarr", data=DRAWS)
    else:
        with h5py.File(tmp_path / "x.h5", "w") as file:
            yield file.create_dataset("x", data=DRAWS)


@pytest.mark.slow
def test_streamed_results_are_those_in_memory(on_disk, route, capsys):
    with on_route("host"):
        summary, verdict = jd.summary(DRAWS), jd.check(DRAWS)
    assert_trees_close(jd.summary(on_disk), summary, atol=1e-6)
    assert not capsys.readouterr().err
    assert_trees_close(jd.check(on_disk, progress=True), verdict)
    frames = capsys.readouterr().err.split("\r")[1:]
    assert len({frame.strip() for frame in frames}) == 5
    assert frames[-1].endswith("21 of 21 variables\n")


def test_other_layouts_and_leaves_stream_too(on_disk, route):
    layout = {"chain_axis": 2, "draw_axis": 1, "num_draws": 77}
    actual = jd.ebfmi({"big": on_disk, "small": DRAWS[:1, :, :, 0]}, **layout)
    assert_trees_close(actual["big"], jd.ebfmi(jax.numpy.asarray(DRAWS), **layout))
    assert_trees_close(actual["small"], actual["big"][:, :1, 0])


def test_many_draws_in_memory_are_shared_among_threads(route, monkeypatch):
    monkeypatch.setattr(routes, "_WORTH_THREADS", 1000)
    monkeypatch.setattr(host if route == "host" else streamed, "_PIECE", 6 * 400)
    wide = ar1(0.5, (100, 4, 70), seed=1).astype(np.float16)
    draws = {"a": DRAWS.swapaxes(0, 1), "b": wide, "empty": wide[..., :0], "one": wide[..., 0]}
    draws = jax.device_put(draws, device := jax.devices()[1])
    rhat = partial(jd.rhat_bulk, chain_axis=1, draw_axis=0, num_draws=77)
    with monkeypatch.context() as patch:
        done, each = [], pieces.in_threads
        patch.setattr(pieces, "in_threads", lambda *x: (done.append(y) or y for y in each(*x)))
        result = rhat(draws)
    assert len(done) > 10
    assert_trees_close(result, jax.jit(rhat)(draws))
    assert result["a"].devices() == {device}


@pytest.mark.slow
def test_a_traced_length_streams_too(on_disk):
    actual = jax.jit(lambda n: jd.rhat_basic(on_disk, num_draws=n))(77)
    assert_trees_close(actual, jd.rhat_basic(DRAWS[:, :77]))


@pytest.mark.slowest
def test_working_memory_is_a_small_share_of_the_input():
    draws = jax.ShapeDtypeStruct((4, 1000, 100_000), "f4")
    memory = jax.jit(jd.check).lower(draws).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes / 20
